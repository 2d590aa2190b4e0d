"""Job queues and message layers, unmodified, with their real workers."""

import asyncio
import sys
from datetime import timedelta

import pytest
import rq
from apps import jobs
from celery import chord
from channels.layers import BaseChannelLayer
from channels_redis.core import RedisChannelLayer
from channels_redis.pubsub import RedisPubSubChannelLayer

from support import ROOT, Lab, Server, eventually, run
from support.resp import PATIENCE_S


def test_bullmq(skerry: Server) -> None:
    run("node", "node/bullmq-jobs.js", skerry.port)


def test_socketio(skerry: Server) -> None:
    run("node", "node/socketio-rooms.js", skerry.port)


def test_celery(lab: Lab, skerry: Server) -> None:
    worker = lab.spawn(sys.executable, jobs.__file__, env={"BROKER_URL": skerry.url})
    worker.await_log(r" ready\.")
    with jobs.celery_app(skerry.url) as app:
        sums = chord(app.signature("add", (n, n)) for n in range(30))
        assert sums(app.signature("total")).get(PATIENCE_S) == 870
        assert app.send_task("add", (1, 2), countdown=0.1, priority=6).get(PATIENCE_S) == 3
        with pytest.raises(ValueError, match="on purpose"):
            app.send_task("fail").get(PATIENCE_S)
        # Remote control goes over pub/sub.
        [answer] = app.control.ping(timeout=PATIENCE_S, limit=1)
        assert list(answer.values()) == [{"ok": "pong"}]


def test_rq(lab: Lab, skerry: Server) -> None:
    queue = rq.Queue(connection=skerry.redis())
    lab.spawn("rq", "worker", "--with-scheduler", "--url", skerry.url, cwd=ROOT / "tests/interop")
    first = queue.enqueue_in(timedelta(milliseconds=100), jobs.add, 1, 2)
    second = queue.enqueue(jobs.add, 3, 4, depends_on=first)
    failing = queue.enqueue(jobs.fail, retry=rq.Retry(max=1))
    eventually("the jobs end", lambda: second.is_finished and failing.is_failed)
    assert (first.return_value(), second.return_value()) == (3, 7)
    assert "on purpose" in failing.latest_result().exc_string
    # A worker finds its own address in CLIENT LIST.
    [worker] = rq.Worker.all(queue=queue)
    assert worker.ip_address.startswith("127.0.0.1:")


@pytest.mark.parametrize("layer_type", [RedisChannelLayer, RedisPubSubChannelLayer])
def test_django_channels(skerry: Server, layer_type: type[BaseChannelLayer]) -> None:
    async def chat() -> None:
        layer = layer_type(hosts=[skerry.url])
        channels = [await layer.new_channel() for _ in range(3)]
        for channel in channels:
            await layer.group_add("room", channel)
        if layer_type is RedisPubSubChannelLayer:
            # It does not wait for its subscriptions to be confirmed.
            eventually("it has subscribed", lambda: len(skerry.call("PUBSUB", "CHANNELS")) == 4)
        await layer.group_discard("room", channels[0])
        await layer.group_send("room", {"type": "to.all"})
        await layer.send(channels[0], {"type": "to.one"})
        heard = [(await layer.receive(channel))["type"] for channel in channels]
        assert heard == ["to.one", "to.all", "to.all"]
        await layer.flush()

    asyncio.run(asyncio.wait_for(chat(), PATIENCE_S))
