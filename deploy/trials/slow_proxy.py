"""A proxy that delays each HTTP request, and writes down the traffic.

    slow_proxy.py ADDRESS:PORT SERVER:PORT DELAY_MS

It appends lines of `event client method path bytes` to the file `traffic`. The events are:

    request   a request has arrived
    sent      a part of its response has left
    stalled   the rest of that response is held back
    cut       the client of the stalled response has hung up

A file `stall` with the words `BYTES CLIENT...` orders one stall. It strikes a download of
a data file by one of those clients, once that many more bytes of data files have been sent.
"""

import asyncio
import re
import sys
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

# S3 clients wait for each response before they ask again, so a request always starts a read.
REQUEST = re.compile(rb"([A-Z]+) (/[^ ?]*)\S* HTTP/1\.1\r\n")
LENGTH = re.compile(rb"HTTP/1\.1 20[06] .*?\r\ncontent-length: (\d+)\r\n", re.I | re.S)
DATA_FILE = re.compile(r"/day=\d+/.+\.(parquet|csv)$")
FOOTER_BYTES = 2**16  # A response of up to this size may hold a Parquet footer and no rows.
CHUNK_BYTES = 2**18


class Stall:
    def __init__(self):
        self.bytes_to_go, self.clients = 0, []

    def take_order(self):
        if (order := Path("stall")).exists():
            count, *self.clients = order.read_text().split()
            self.bytes_to_go = int(count)
            order.unlink()

    def strikes(self, client, chunk, length):
        """Count a chunk of a data file, and tell whether its response is the one to stall."""
        is_due = self.bytes_to_go <= 0 and client in self.clients
        self.bytes_to_go -= len(chunk)
        if is_due and length > FOOTER_BYTES:
            self.clients = []
            return True
        return False


class Connection:
    def __init__(self, client, traffic, stall):
        self.client, self.traffic, self.stall = client, traffic, stall
        self.method, self.path, self.is_stalled = "-", "-", False
        self.length = 0  # This is the size of the body that is being sent.

    def note(self, event, size=0):
        self.traffic.write(f"{event} {self.client} {self.method} {self.path} {size}\n")

    async def pass_requests(self, client, server, delay):
        with suppress(ConnectionError):
            while chunk := await client.read(CHUNK_BYTES):
                if request := REQUEST.match(chunk):
                    self.method, self.path = request[1].decode(), unquote(request[2])
                    self.length = 0
                    self.note("request")
                    self.stall.take_order()
                    await asyncio.sleep(delay)
                server.write(chunk)
                await server.drain()
        if self.is_stalled:
            self.note("cut")

    async def pass_responses(self, server, client):
        with suppress(ConnectionError):
            while chunk := await server.read(CHUNK_BYTES):
                if head := LENGTH.match(chunk):
                    self.length = int(head[1])
                if self.method == "GET" and DATA_FILE.search(self.path):
                    self.is_stalled = self.stall.strikes(self.client, chunk, self.length)
                if self.is_stalled:
                    self.note("stalled")
                    await asyncio.Future()  # This waits until the connection ends.
                self.note("sent", len(chunk))
                client.write(chunk)
                await client.drain()


async def serve(address, upstream, delay, traffic):
    stall = Stall()

    async def relay(from_client, to_client):
        connection = Connection(to_client.get_extra_info("peername")[0], traffic, stall)
        from_server, to_server = await asyncio.open_connection(*upstream.split(":"))
        tasks = [
            asyncio.create_task(connection.pass_requests(from_client, to_server, delay)),
            asyncio.create_task(connection.pass_responses(from_server, to_client)),
        ]
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            task.cancel()
        to_server.close()
        to_client.close()

    server = await asyncio.start_server(relay, *address.split(":"), backlog=1024)
    await server.serve_forever()


if __name__ == "__main__":
    address, upstream, milliseconds = sys.argv[1:]
    with open("traffic", "a", buffering=1) as traffic:
        asyncio.run(serve(address, upstream, float(milliseconds) / 1000, traffic))
