"""NFS clients and an SMB user at work on the same files, while gateways lose what they know."""

import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from random import Random

import click

from tests.lab import site
from tests.lab.admin import INHERITABLE, Admin
from tests.lab.contenders import NfsContender, SmbContender, now
from tests.lab.history import Event, History, Look
from tests.lab.postgres import Postgres
from tests.lab.recovering_session import PATIENCE_SECONDS

# The service address of each gateway.
LAYOUTS = {"alone": ("a",), "failover": ("a", "a"), "side-by-side": ("a", "b")}
_FILES, _BUSY_FILES = 6, 2
_VISITS = 12
_CACHED_FOLDERS = 16


class Contention:
    """The gateways, the contenders and their files.

    `database` is needed for more than one gateway.
    """

    def __init__(self, admin, scratch, seed, layout="alone", database=None, clients=4):
        self._random, self._admin = Random(seed), admin
        self.faults, self.upheavals = [], Counter()
        folder = admin.new_folder("plain", "everyone:f", flags=INHERITABLE)
        self._files = [History(f"{folder}/{number}") for number in range(_FILES)]
        for file in self._files:
            admin.write(file.name, b"")
        self._elsewhere = [admin.new_folder("plain") for _ in range(_CACHED_FOLDERS + 1)]
        with ExitStack() as stack:
            self._gateways = {}
            for address in LAYOUTS[layout]:
                gateway = site.Gateway(
                    scratch(), [site.export(admin.samba, "plain")], database=database,
                    cache={"max_folders": _CACHED_FOLDERS},
                    nfs={"service_name": address} if database else {},
                )  # fmt: skip
                # The first has the address.
                self._gateways.setdefault(address, []).append(stack.enter_context(closing(gateway)))
            self._clients = []
            for number in range(clients):
                address = list(self._gateways)[number % len(self._gateways)]
                port, user = self._gateways[address][0].port, site.PEOPLE[number % 3]
                client = NfsContender(f"nfs{number}", address, self._fork(), port, user)
                stack.callback(client.session.close)
                self._clients.append(client)
            smb = stack.enter_context(closing(Admin(admin.samba, admin.sids)))
            self._users = [*self._clients, SmbContender("smb", self._fork(), smb)]
            self._kinds = [self._evict, self._kill, self._stop]
            self._kinds += [self._move] * (layout == "failover")
            self._coming = []
            self.close = stack.pop_all().close

    @property
    def counts(self):
        return sum((user.counts for user in self._users), Counter())

    @property
    def rounds_for_each_upheaval(self):
        return len(self._kinds)

    def play_round(self):
        """One upheaval while all are at work, and an eviction or a restart once they rest."""
        busy, outage = self._random.sample(self._files, _BUSY_FILES), Event("", "", None, 0)
        should_end, failed = threading.Event(), threading.Event()

        def work(user, random):
            try:
                while not should_end.is_set():
                    user.visit(random.choice(busy if random.random() < 0.95 else self._files))
            except BaseException:
                failed.set()
                raise

        def advance():
            goals = {user: user.visits + _VISITS for user in self._users}
            while any(u.visits < goal for u, goal in goals.items()) and not failed.wait(0.02):
                pass

        self._coming = self._coming or self._random.sample(self._kinds, len(self._kinds))
        with ThreadPoolExecutor(len(self._users)) as pool:
            running = [pool.submit(work, user, self._fork()) for user in self._users]
            try:
                advance()
                outage.start = now()
                self._upheave(self._coming.pop())
                outage.end = now()
                advance()
            finally:
                should_end.set()
        for one in running:
            one.result()
        self._look_at_rest()
        self._upheave(self._random.choice([self._evict, self._evict, *self._kinds]))
        self._look_at_rest()
        for file in self._files:
            content = self._admin.on_disk(file.name).read_bytes()
            file.looks.append(Look("the disk", "look", None, now(), now(), content))
            self.faults += file.faults([outage])
            file.begin(content)

    def report(self):
        """How many faults there are of each kind, and the first."""
        counts, first = Counter(kind for kind, _ in self.faults), dict(reversed(self.faults))
        return "\n".join(f"{count} times, {kind}. {first[kind]}" for kind, count in counts.items())

    def _look_at_rest(self):
        """What was done elsewhere must come to show, with no OPEN or LOCK to prompt it."""
        self._each_client(NfsContender.renew)
        for client in {client.through: client for client in self._clients}.values():
            for file in self._files:
                deadline = time.monotonic() + (1 if self.faults else PATIENCE_SECONDS / 2)
                while True:
                    look = client.glance(file)
                    is_stale = look.size != len(look.content) or file.is_misleading(look)
                    if not is_stale or time.monotonic() > deadline:
                        break
                    self._each_client(NfsContender.renew)
                    time.sleep(0.05)
                file.looks.append(look)
                if is_stale:
                    self.faults.append(("old attributes stay", f"{file.name}: {look}"))

    def _each_client(self, action):
        with ThreadPoolExecutor(len(self._clients)) as pool:
            list(pool.map(action, self._clients))

    def _upheave(self, kind):
        self.upheavals[kind.__name__.strip("_")] += 1
        kind(self._random.choice(list(self._gateways)))

    def _evict(self, address):
        visitor = self._gateways[address][0].client("alice")
        with closing(visitor.session):
            for folder in self._elsewhere:
                visitor.listing(folder)

    def _kill(self, address):
        server = self._gateways[address][0].server
        server.kill()
        self._move(address)
        server.start()

    def _stop(self, address):
        server = self._gateways[address][0].server
        assert server.stop() == 0
        self._move(address)
        server.start()

    def _move(self, address):
        """To the other gateway, if there is one."""
        self._gateways[address].reverse()
        for client in self._clients:
            if client.through == address:
                client.move_to(self._gateways[address][0].port)

    def _fork(self):
        return Random(self._random.random())


@click.command()
@click.argument("rounds", type=click.IntRange(min=1), default=100)
@click.option("--seed", type=int, default=0, help="Chooses the users' work and the upheavals.")
@click.option("--clients", type=click.IntRange(2, 50), default=4, show_default=True)
@click.option("--gateways", type=click.Choice(list(LAYOUTS)), default="alone", show_default=True)
def contend(rounds, seed, clients, gateways):
    """Have users work on the same files for ROUNDS (100), and fail on what cannot be explained."""
    with tempfile.TemporaryDirectory(prefix="abegate-") as root, ExitStack() as stack:

        def scratch():
            return Path(tempfile.mkdtemp(dir=root, prefix=""))

        samba = stack.enter_context(site.new_samba(scratch()).running())
        admin, database = stack.enter_context(closing(Admin(samba))), None
        if gateways != "alone":
            database = stack.enter_context(closing(Postgres(scratch()))).new_database()
        play = stack.enter_context(
            closing(Contention(admin, scratch, seed, gateways, database, clients))
        )
        for number in range(1, rounds + 1):
            play.play_round()
            click.echo(f"round {number}: {play.counts['look']} looks, {len(play.faults)} faults")
    for name, count in sorted((play.counts + play.upheavals).items()):
        click.echo(f"{count:9}  {name}")
    if play.faults:
        raise click.ClickException(play.report())
    click.echo("All that was seen can be explained.")


if __name__ == "__main__":
    contend(prog_name="scripts/contend")
