use dunlin::stores::conformance;
use dunlin::{FaultKind, Holder};
use dunlin_tests::Etcd;

use crate::{LEASE, append, assert_fault, last_seq, name, store, through_outage};

#[tokio::test]
#[ignore = "needs etcd"]
async fn three_members_conform_and_outlive_their_leader() {
    let (cluster, holder) = (Etcd::start_cluster(), Holder::current());
    let history = store(cluster.url());
    conformance(&*history).await.unwrap();
    assert!(history.try_lock(&name(), &holder, LEASE).await.unwrap());
    append(&*history, 1, 2).await.unwrap();
    let killed = cluster.kill_leader();
    assert_eq!(through_outage(async || last_seq(&*history).await).await.unwrap(), 2);
    assert!(
        through_outage(async || history.renew(&name(), &holder.token, LEASE).await).await.unwrap()
    );
    append(&*history, 3, 3).await.unwrap();
    assert_eq!(last_seq(&*store(cluster.url())).await.unwrap(), 3);
    let dead = store(format!("etcd://127.0.0.1:{}", cluster.ports()[killed]));
    assert_fault(last_seq(&*dead).await, FaultKind::Unreachable, "etcd://");
}
