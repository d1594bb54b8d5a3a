//! Files in the encodings that spreadsheets save.

use super::Site;

#[test]
fn every_encoding_gives_the_same_rows() {
    let site = Site::sqlite().with_people("name text, pay real");
    let text = "# dunlin:decimal comma\t\r\nName\tPay\r\nZoë €\t1,250\r\n";
    let marked = format!("\u{feff}{text}");
    let files: [Vec<u8>; 5] = [
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        b"sep=;\r\nname;pay\r\nZo\xeb \x80;1,25\r\n".into(),
        b"# dunlin:encoding macintosh\rname,pay\rZo\x91 \xdb,1.25\r".into(),
    ];
    for (number, bytes) in files.iter().enumerate() {
        site.write(&format!("seeds/{number}_people.csv"), bytes);
    }
    site.run("seed").ok().says("3_people.csv is not UTF-8 on line 3");
    assert_eq!(site.rows("people", "name, pay"), ["Zoë €|1.25"; 5]);
}

#[test]
fn another_code_page_has_to_be_named() {
    let site = Site::sqlite().with_people("name text");
    site.write("seeds/1_people.csv", b"name\n\xcc\xee\xf1\xea\xe2\xe0\n");
    site.run("seed").exits(2).says("1_people.csv:2").says("dunlin:encoding");
    site.write("seeds/1_people.csv.dunlin", "# dunlin:encoding windows-1251\n").run("seed").ok();
    assert_eq!(site.rows("people", "name"), ["Москва"]);
}

#[test]
fn sqlite_gets_no_number_that_it_would_change() {
    let site = Site::sqlite().with_people("pay real, count int");
    for row in ["NaN,1", "1,99999999999999999999"] {
        let outcome = site.write("seeds/1_people.csv", format!("pay,count\n{row}\n")).run("seed");
        outcome.exits(1).says("row 2, column");
    }
}
