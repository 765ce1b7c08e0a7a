"""`Client` and `AsyncClient` against one real fleet. Most tests run on both."""

import asyncio
import itertools
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from bb_mq import AsyncClient, Client, Item, Receipt, Refused, Unknown
from bb_mq.errors import InputError
from bb_mq.formats.keys import Keys
from bb_mq.limits import MAX_BATCH_ITEMS, MAX_BODY_BYTES
from tests.client.driven import Driven
from tests.deployment.support import cli
from tests.fleet.support import (
    PATIENCE_SECONDS,
    check_boards,
    close,
    connect,
    frozen,
    is_receipt_for,
    post_all,
    rival,
    votes,
)
from tests.support import wait_until

TWO_PEERS = ("peer1-peer", "peer2-peer")


@pytest.fixture(params=[Client.open, Driven], ids=["Client", "AsyncClient"])
def open_client(request, fleet):
    return lambda timeout=PATIENCE_SECONDS, **options: request.param(
        fleet.folder, timeout=timeout, **options
    )


@pytest.fixture
def client(open_client):
    with open_client() as client:
        yield client


def batch_count(receipts):
    return len({receipt._batch.signature for receipt in receipts})


def test_a_post_is_receipted_and_so_is_its_repeat_but_a_rival_is_refused(client):
    (item,) = votes(1)
    receipt = client.post(item)
    assert is_receipt_for(receipt, item)
    Receipt.parse(str(receipt)).verify(client.manifest)
    assert is_receipt_for(client.post(item), item)
    for kind in ("vote", "audit"):
        with pytest.raises(Refused, match=receipt.body_sha256) as refusal:
            client.post(rival(item, kind))
        assert refusal.value.clash
    assert client.post(rival(item, "cancel")).kind == "cancel"


def test_without_a_quorum_a_post_is_unknown_and_a_retry_is_receipted(fleet, open_client):
    (item,) = votes(1)
    with frozen(fleet, *TWO_PEERS), open_client(0.5) as hasty:
        with pytest.raises(Unknown, match="a receipt takes 3"):
            hasty.post(item)
        first, second = hasty.post_many([item, rival(item)])
    assert isinstance(first, Unknown)
    assert isinstance(second, Unknown)
    with open_client() as client:
        assert is_receipt_for(client.post(item), item)


@pytest.mark.parametrize("batch_items", [7, 4096])
def test_the_earlier_of_two_clashing_items_wins_and_is_named(open_client, batch_items):
    winners = votes(30)
    losers = [rival(item, kind) for item, kind in zip(winners, itertools.cycle(["vote", "audit"]))]
    with open_client(batch_items=batch_items) as client:
        outcomes = list(client.post_many([*winners, *losers[::-1], *winners]))
    assert all(map(is_receipt_for, outcomes[:30] + outcomes[60:], winners * 2, strict=True))
    for receipt, refusal in zip(outcomes[:30], outcomes[30:60][::-1], strict=True):
        assert (type(refusal), refusal.clash) == (Refused, True)
        assert receipt.key in refusal.reason
        assert receipt.body_sha256 in refusal.reason


def test_more_than_a_batch_comes_back_in_input_order(client):
    post_all(client, votes(MAX_BATCH_ITEMS + 100, body_bytes=4))
    assert list(client.post_many([])) == list(client.post_many(iter([]))) == []


def test_an_endless_input_is_read_only_a_little_ahead(client):
    read = itertools.count()
    (item,) = votes(1)
    endless = (Item(kind="vote", key=f"{item.key}-{number}", body=b"") for number in read)
    outcomes = client.post_many(endless)
    for number, outcome in enumerate(itertools.islice(outcomes, 300)):
        assert outcome.key == f"{item.key}-{number}"
    outcomes.close()
    assert next(read) < 5 * MAX_BATCH_ITEMS


def test_bodies_from_empty_to_the_limit_are_published(fleet):
    items = [*votes(2, 0), *votes(1, MAX_BODY_BYTES), *votes(3, 1 << 21), *votes(1, 0)]
    with connect(fleet) as client:
        receipts = post_all(client, items)
    check_boards(fleet, close(fleet), receipts)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"body": bytes(MAX_BODY_BYTES + 1)}, "16 MiB"),
        ({"key": "é" * 513}, "1024 bytes"),
        ({"key": " "}, "empty"),
        ({"key": "a\nb"}, "U+000A"),
        ({"key": "a\0vote"}, "U+0000"),
        ({"key": "\ud800"}, "U+D800"),
        ({"kind": "ballot"}, "ballot"),
        ({"key": 17}, "must be str"),
        ({"body": "text"}, "must be bytes"),
        ({"body": None}, "must be bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_item_is_refused_by_name_without_asking_the_peers(shared_fleet, fields, reason):
    bad = Item(**{"kind": "vote", "key": "bad", "body": b""} | fields)
    before, after = votes(2)
    with connect(shared_fleet) as client:
        with frozen(shared_fleet, *TWO_PEERS), pytest.raises(Refused) as refusal:
            client.post(bad)
        outcomes = list(client.post_many([before, bad, after]))
    assert reason in refusal.value.reason
    assert not refusal.value.clash
    assert list(map(type, outcomes)) == [Receipt, Refused, Receipt]


def test_keys_and_kinds_are_normalised_so_spelling_is_no_way_round_a_clash(client):
    key = votes(1)[0].key
    receipt = client.post(Item(kind=" Vote", key=f" {key}e\u0301\n", body=b"1"))
    assert (receipt.kind, receipt.key) == ("vote", f"{key}\u00e9")
    with pytest.raises(Refused, match="clashes"):
        client.post(Item(kind="vote", key=f"{key}\u00e9", body=b"2"))


@pytest.mark.parametrize(("last", "error"), [(lambda: 1 / 0, ZeroDivisionError), (dict, TypeError)])
def test_a_fault_in_the_input_is_raised_after_the_outcomes_before_it(client, last, error):
    items, outcomes = votes(5), []

    def faulty():
        yield from items
        yield last()

    with pytest.raises(error):
        outcomes.extend(client.post_many(faulty()))
    assert [outcome.key for outcome in outcomes] == [item.key for item in items]
    with pytest.raises(TypeError, match="expected an Item"):
        client.post({"key": "A"})


def test_a_poster_may_post_only_its_kinds_from_the_moment_it_is_listed(fleet, tmp_path):
    cli(fleet.folder, "poster", "new", "desk", "--kinds", "cancel", "--to", tmp_path / "desk")
    (item,) = votes(1)
    with Client.open(tmp_path / "desk", timeout=PATIENCE_SECONDS) as client:
        refusal, receipt = client.post_many([item, rival(item, "cancel")])
        assert (refusal.reason, refusal.clash) == (
            "this poster may not post items of kind vote",
            False,
        )
        assert isinstance(receipt, Receipt)
        cli(fleet.folder, "poster", "revoke", "desk")
        (refusal,) = wait_until(
            lambda: [o for o in client.post_many([rival(item, "cancel")]) if isinstance(o, Refused)]
        )
        assert "not listed" in refusal.reason
    with connect(fleet) as client:
        client.post(rival(item))


def test_an_unlisted_key_is_refused(open_client, tmp_path):
    Keys.generate().save(tmp_path / "stranger.key")
    with open_client(key=tmp_path / "stranger.key") as client:
        with pytest.raises(Refused, match="not listed"):
            client.post(*votes(1))
        assert {type(outcome) for outcome in client.post_many(votes(3))} == {Refused}


@pytest.mark.parametrize(
    "options",
    [{"timeout": 0}, {"timeout": float("nan")}, {"batch_items": 4097}, {"key": "no such file"}],
)
@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_wrong_options_are_named(shared_fleet, kind, options):
    ((name, value),) = options.items()
    with pytest.raises(InputError, match=value if name == "key" else name):
        kind.open(shared_fleet.folder, **options)


def test_closing_ends_a_stream_with_an_outcome_for_all_that_was_sent(fleet, open_client):
    client, outcomes = open_client(), []

    def items():
        yield from votes(2)
        client.close()
        yield from votes(3 * MAX_BATCH_ITEMS)

    with frozen(fleet, *TWO_PEERS), client:
        with pytest.raises(InputError, match="closed"):
            outcomes.extend(client.post_many(items()))
        with pytest.raises(InputError, match="closed"):
            client.post(*votes(1))
    assert {outcome.reason for outcome in outcomes} == {"the client was closed"}


def test_threads_share_a_client_and_one_of_their_clashing_votes_wins(fleet):
    items = votes(200)
    rivals = [rival(items[0]) for _ in range(15)]
    with connect(fleet) as client, ThreadPoolExecutor(16) as pool:
        racing = [pool.submit(client.post, item) for item in [items[0], *rivals]]
        receipts = list(pool.map(client.post, items[1:]))
    assert all(map(is_receipt_for, receipts, items[1:], strict=True))
    assert batch_count(receipts) < len(receipts)
    assert [type(future.exception()) for future in racing].count(Refused) == 15
    assert [future.exception() for future in racing].count(None) == 1


def test_closing_releases_a_waiting_thread_and_leaves_none_of_its_own(fleet):
    threads = threading.active_count()
    with frozen(fleet, *TWO_PEERS), ThreadPoolExecutor(1) as pool:
        with connect(fleet) as client:
            waiting = pool.submit(client.post, *votes(1))
            wait_until(lambda: client._session._waiting)
        assert isinstance(waiting.exception(), Unknown)
        client.close()
    assert threading.active_count() == threads


def test_what_a_generator_has_given_is_posted_while_it_pauses(fleet):
    items = votes(3)

    def pausing():
        yield from items
        wait_until(lambda: items[-1].key in {key for key, *_ in check_boards(fleet, close(fleet))})

    with connect(fleet) as client:
        assert [receipt.key for receipt in client.post_many(pausing())] == [i.key for i in items]


def test_a_script_that_forgets_to_close_still_ends(fleet):
    script = (
        "import sys; from bb_mq import Client, Item\n"
        "client = Client.open(sys.argv[1], timeout=120)\n"
        "print(client.post(Item(kind='file', key='forgotten', body=b'')).key)"
    )
    command = [sys.executable, "-c", script, fleet.folder]
    done = subprocess.run(command, capture_output=True, text=True, timeout=180)
    assert (done.returncode, done.stdout, done.stderr) == (0, "forgotten\n", "")


def run_async(fleet, use):
    async def main():
        async with AsyncClient.open(fleet.folder, timeout=PATIENCE_SECONDS) as client:
            async with asyncio.timeout(PATIENCE_SECONDS):
                await use(client)
        await asyncio.sleep(0)
        assert asyncio.all_tasks() == {asyncio.current_task()}

    asyncio.run(main())


def test_concurrent_posts_are_merged_and_the_earlier_rival_wins(fleet):
    items = votes(1000)

    async def use(client):
        posts = map(client.post, [*items, rival(items[0])])
        *receipts, refusal = await asyncio.gather(*posts, return_exceptions=True)
        assert all(map(is_receipt_for, receipts, items, strict=True))
        assert batch_count(receipts) < 10
        assert refusal.clash

    run_async(fleet, use)


def test_outcomes_arrive_while_an_asynchronous_input_pauses(fleet):
    items, answered = votes(6), asyncio.Event()

    async def pausing():
        for item in items[:3]:
            yield item
        await answered.wait()
        for item in items[3:]:
            yield item

    async def use(client):
        keys = []
        async for receipt in client.post_many(pausing()):
            keys.append(receipt.key)
            if len(keys) == 3:
                answered.set()
        assert keys == [item.key for item in items]

    run_async(fleet, use)


def test_a_cancelled_call_costs_the_others_nothing(fleet):
    items = votes(3)

    async def never_ending():
        yield items[2]
        await asyncio.Event().wait()

    async def use(client):
        with frozen(fleet, *TWO_PEERS):
            calls = [*map(client.post, items[:2]), anext(client.post_many(never_ending()))]
            cancelled, kept, stream = map(asyncio.ensure_future, calls)
            assert not (await asyncio.wait([cancelled, kept, stream], timeout=0.1))[0]
            cancelled.cancel()
            stream.cancel()
        assert is_receipt_for(await kept, items[1])
        assert (cancelled.cancelled(), stream.cancelled()) == (True, True)
        assert all(
            map(is_receipt_for, await asyncio.gather(*map(client.post, items)), items, strict=True)
        )

    run_async(fleet, use)


def test_a_second_event_loop_is_named(fleet):
    async def use(client):
        await client.post(*votes(1))
        with pytest.raises(InputError, match="another event loop"):
            await asyncio.to_thread(asyncio.run, client.post(*votes(1)))

    run_async(fleet, use)
