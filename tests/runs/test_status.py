import threading

from helpers import status_of, until

from dopt.runs import status
from dopt.runs.status import Monitor, read_status, write_status


def test_a_run_that_finishes_while_it_is_looked_at_has_not_died(tmp_path, monkeypatch):
    write_status(tmp_path, state="running")
    monkeypatch.setattr(status, "_is_alive", lambda *_: write_status(tmp_path, state="done"))
    assert read_status(tmp_path)["state"] == "done"


def test_a_late_answer_from_the_cluster_does_not_bring_a_finished_run_back(tmp_path, monkeypatch):
    asking = []
    answered = threading.Event()
    monkeypatch.setattr(Monitor, "_ask_cluster", lambda _: asking.append(threading.current_thread()) or answered.wait())
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "join", lambda *_: None)  # as when its patience has run out
        with Monitor(tmp_path, {}).running():
            until(lambda: asking)
    answered.set()
    asking[0].join()
    assert status_of(tmp_path)["state"] == "done"
