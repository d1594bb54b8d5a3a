"""A loopback proxy that makes every round trip longer."""

import contextlib
import queue
import socket
import threading
import time


def start(work, *arguments):
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread


def forward(source, sink, delay):
    """Holds each chunk for `delay` from its arrival, so that pipelined requests wait only once."""
    chunks = queue.SimpleQueue()

    def send():
        with contextlib.suppress(OSError):
            for due, chunk in iter(chunks.get, None):
                time.sleep(max(0, due - time.perf_counter()))
                sink.sendall(chunk)
            sink.shutdown(socket.SHUT_WR)

    sender = start(send)
    with contextlib.suppress(OSError):
        while chunk := source.recv(1 << 16):
            chunks.put((time.perf_counter() + delay, chunk))
    chunks.put(None)
    sender.join()


def serve(client, upstream, delay):
    with client, socket.create_connection(("127.0.0.1", upstream)) as server:
        for end in (client, server):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        replies = start(forward, server, client, 0)
        forward(client, server, delay)
        replies.join()


def slow_port(stack, upstream, delay):
    """A port that leads to `upstream`, until `stack` is closed."""
    listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))

    def accept():
        with contextlib.suppress(OSError):
            while True:
                start(serve, listener.accept()[0], upstream, delay)

    start(accept)
    return listener.getsockname()[1]
