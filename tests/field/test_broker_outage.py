import json
from datetime import UTC, datetime

from emdaq.recording.log import LogWriter, Topic
from emdaq.recording.runs import new_run_folder
from tests.field.stations import Listener, at, daemon, hum_station, logged, once_each, open_broker, stored
from tests.ports import spare_port
from tests.waiting import wait_until


def test_all_results_arrive_in_order_through_a_flapping_broker_and_a_killed_daemon(tmp_path):
    port, data_dir = spare_port(), tmp_path / "emdaq-data"
    station = hum_station(tmp_path, at(port), speed=20)

    def wait_for_more(results):
        count = len(results())
        wait_until(lambda: len(results()) > count + 10)

    with open_broker(tmp_path, port):
        office = Listener(port)
    with office:
        with daemon(station) as child:
            for _ in range(4):
                wait_for_more(lambda: stored(data_dir))  # with no broker
                with open_broker(tmp_path, port):
                    wait_for_more(lambda: office.on("/results/"))
            wait_for_more(lambda: stored(data_dir))
            child.kill()
        with open_broker(tmp_path, port):
            with daemon(station):
                wait_until(lambda: len({result["run"] for result in office.on("/results/")}) == 2)
            results = stored(data_dir)
            wait_until(lambda: results[-1] in office.on("/results/"))
    assert once_each(office.on("/results/")) == results
    assert "Traceback" not in logged(station)


def test_results_that_a_power_cut_takes_from_the_brokers_memory_are_sent_again(tmp_path):
    port, data_dir = spare_port(), tmp_path / "emdaq-data"
    station = hum_station(tmp_path, at(port), speed=20)
    with open_broker(tmp_path, port), Listener(port):
        pass  # the broker now queues for this listener, as for a bridge whose line is down
    with open_broker(tmp_path, port) as mosquitto, daemon(station) as child:
        wait_until(lambda: len(stored(data_dir)) > 50)
        child.kill()
        mosquitto.kill()
    results = stored(data_dir)
    hum_station(tmp_path, at(port), autostart=False)
    with open_broker(tmp_path, port), Listener(port) as office, daemon(station):
        wait_until(lambda: results[-1] in office.on("/results/"))
    assert office.on("/results/") == results
    (bookmark,) = data_dir.glob("*/published.json")
    assert json.loads(bookmark.read_text())["complete"], "after a clean end, nothing is sent again"


def leave_backlog(data_dir, runs, count):
    data_dir.mkdir()
    for number in range(runs):
        folder = new_run_folder(data_dir, datetime.now(UTC), "hum", None)
        writer = LogWriter(folder, "results", b"{}", 0, 100_000)
        for n in range(count):
            result = {"type": "old", "id": f"{number}.{n}", "station": "lab", "system": "hum"}
            writer.append(Topic.RESULTS, n, json.dumps(result).encode())
        writer.close()


def test_a_large_backlog_starves_neither_states_nor_replies(tmp_path):
    port = spare_port()
    station = hum_station(tmp_path, at(port), autostart=False)
    leave_backlog(tmp_path / "emdaq-data", runs=2, count=5000)
    with open_broker(tmp_path, port), Listener(port) as office, daemon(station):
        wait_until(lambda: office.on("/results/"))
        command = {"id": "1", "command": "arm", "expires_utc": "2999-01-01T00:00:00Z"}
        office.publish("emdaq/lab/hum/command", command)
        wait_until(lambda: office.last("/results/")["id"] == "1.4999", 120)
    assert office.on("/results/") == stored(tmp_path / "emdaq-data")
    armed = [topic for topic, message in office.heard[:5000] if message.get("state") == "armed"]
    assert set(armed) == {"emdaq/lab/hum/state", "emdaq/lab/hum/reply"}
