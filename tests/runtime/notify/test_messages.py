import asyncio
import contextlib
import json

import pytest

from bms_service.errors import UserError
from bms_service.outputs.service_status import ServiceStatus
from bms_service.outputs.words import listed
from bms_service.runtime.config import load_config
from bms_service.runtime.notify import episodes, notifier, outbox
from bms_service.runtime.notify.endpoints import send_test
from bms_service.runtime.notify.episodes import Episodes
from bms_service.runtime.notify.notifier import FILE_NAME, Notifier
from bms_service.runtime.notify.settings import NotifySettings
from testbed.support import bms
from tests.outputs.site import MARKUP, add_pack, new_pipeline
from tests.runtime.mqtt.support import run, until
from tests.runtime.notify.support import TOKEN, Hook


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setattr(notifier, "TICK_S", 0.01)
    monkeypatch.setattr(episodes, "GATHER_S", 0.0)
    monkeypatch.setattr(outbox, "FIRST_RETRY_S", 0.02)
    with Hook() as hook:
        yield hook


@contextlib.asynccontextmanager
async def notifying(pipeline, folder, *hooks, **settings):
    made = Notifier(NotifySettings(urls=[hook.url for hook in hooks], **settings), pipeline, folder)
    pipeline.watchers.add(made)
    task = asyncio.create_task(made.run(status := ServiceStatus()))
    try:
        yield status
    finally:
        task.cancel()
        await asyncio.wait([task])


def told(on_s, off_s, hours, alarm="over_voltage"):
    """When each message goes, for an alarm that comes and goes at this pace, and then stays off."""
    made, key, messages = Episodes(), ("van", alarm), []
    for now_s in range(0, (hours + 13) * 3600, 5):
        if now_s < hours * 3600 and now_s % (on_s + off_s) < on_s:
            made.raised(key, ["1"], now_s)
        elif key in made.open:
            made.cleared(key, now_s)
        messages += [ended for _, _, ended in made.due(now_s)]
    return messages


@pytest.mark.parametrize(("on_s", "off_s"), [(10, 10), (60, 60), (600, 600), (60, 3000)])
def test_a_flapping_alarm_does_not_flood(on_s, off_s):
    messages = told(on_s, off_s, hours=24)
    assert 2 <= len(messages) <= 10
    assert messages == [False, True] * (len(messages) // 2)


def test_a_daily_alarm_is_told_each_day_and_a_brief_silence_never():
    assert told(3600, 23 * 3600, hours=72) == [False, True] * 3
    assert told(60, 3000, hours=3, alarm="stale") == []
    assert told(600, 9000, hours=1, alarm="stale") == [False, True]


def test_the_end_of_an_alarm_is_told_even_across_a_restart(hook, tmp_path):
    pipeline = new_pipeline()

    async def scenario():
        async with notifying(pipeline, tmp_path, hook):
            add_pack(pipeline, MARKUP, "12", temperature_c=70)
            await until(lambda: hook.taken and not json.loads(stored.read_text())["waiting"])
        stored.write_text(stored.read_text().replace("30.0", "0.0"))  # The hold.
        add_pack(pipeline, MARKUP, "12", time_s=120)
        async with notifying(pipeline, tmp_path, hook):
            await until(lambda: len(hook.taken) == 2)

    stored = tmp_path / FILE_NAME
    run(scenario())
    assert hook.titles == [f"{MARKUP}: over temperature", f"{MARKUP}: over temperature cleared"]
    assert [message["type"] for message in hook.taken] == ["failure", "success"]


def test_a_hung_endpoint_holds_up_no_other_and_less_grave_alarms_can_be_left_out(hook, tmp_path):
    pipeline = new_pipeline(low_soc=0.9)

    async def scenario():
        async with notifying(pipeline, tmp_path, hung, hook, severity="critical"):
            for count, pack in enumerate("abc", 1):
                add_pack(pipeline, pack, "1", temperature_c=70)
                await until(lambda count=count: len(hook.taken) == count)
            assert not hung.taken

    with Hook() as hung:
        hung.awake.clear()
        run(scenario())
    assert hook.titles == [f"{pack}: over temperature" for pack in "abc"]


def test_an_old_warning_is_given_up_but_a_critical_message_is_not(
    hook, tmp_path, monkeypatch, caplog
):
    pipeline, hook.status = new_pipeline(low_soc=0.9), 500

    async def scenario():
        async with notifying(pipeline, tmp_path, hook) as status:
            add_pack(pipeline, "van", "1", temperature_c=70)
            await until(lambda: hook.tries > 2)
            assert status.failing_endpoints == {"URL 1 of [notify] (json://)"}
            monkeypatch.setattr(outbox, "KEPT_S", 0)
            monkeypatch.setattr(outbox, "LATE_S", 0)
            hook.status = 200
            await until(lambda: not status.failing_endpoints)

    run(scenario())
    assert hook.titles == ["van: over temperature"]
    assert "did not take" in caplog.text and TOKEN not in caplog.text


@pytest.mark.parametrize("content", ["", "[]", '{"version": 1, "told": [1], "waiting": []}'])
def test_a_damaged_file_is_set_aside_and_a_newer_one_refused(tmp_path, content):
    (tmp_path / FILE_NAME).write_text(content)
    Notifier(NotifySettings(), new_pipeline(), tmp_path)
    assert (tmp_path / f"{FILE_NAME}.damaged").read_text() == content
    (tmp_path / FILE_NAME).write_text('{"version": 2}')
    with pytest.raises(UserError, match="upgrade"):
        Notifier(NotifySettings(), new_pipeline(), tmp_path)


def test_version_1_of_the_file_opens(hook, tmp_path):
    (tmp_path / FILE_NAME).write_text(
        '{"version": 1, "told": [["van", "over_voltage", 0.0]], "waiting": [{"title": "Old", '
        '"body": "Stop.", "severity": "critical", "cleared": false, "time_s": 1.7e9, '
        '"endpoints": ["0a1b2c3d"]}]}'
    )

    async def scenario():
        async with notifying(new_pipeline(), tmp_path, hook):
            await until(lambda: len(hook.taken) == 2)

    run(scenario())
    assert hook.titles == ["Old", "van: over voltage cleared"]
    assert "This is late" in hook.taken[0]["message"]


def test_check_sends_a_test_and_shows_no_url(hook, tmp_path, monkeypatch):
    with Hook() as broken:
        broken.status = 403
        monkeypatch.setenv("BMS_NOTIFY__URLS", f"{hook.url} {broken.url}")
        done = bms("check", "--notify", status=1)
    assert hook.titles == ["A test from bms-service"]
    assert "(json://): sent" in done.stdout and "URL 2 of [notify] (json://): not" in done.stdout
    assert TOKEN not in done.stdout + done.stderr + repr(load_config())
    monkeypatch.setenv("BMS_NOTIFY__URLS", f"nosuchkind://{TOKEN}")
    said = bms("check", "--duration", 0, status=2).stderr
    assert "URL 1 of [notify]" in said and TOKEN not in said


def test_a_malformed_answer_puts_no_url_in_the_log(hook, caplog):
    hook.header = b"not a header\r\n"
    assert all(send_test(NotifySettings(urls=[hook.url])).values())
    assert TOKEN not in caplog.text


def test_cells_are_listed_briefly():
    assert listed(["10", "top", "2", "1", "3", "9", "07"]) == "1 to 3, 9, 10, 07, top"
    assert listed("1357", most=2) == "1, 3 and others"
