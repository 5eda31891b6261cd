import sys

from safe_gym.agents.cli import ticker


def silence(clock, monkeypatch, seconds):
    monkeypatch.setattr(ticker.time, "monotonic", lambda: seconds)
    clock._tick()


def test_a_file_hears_of_each_long_task_once(monkeypatch, capsys):
    monkeypatch.setattr(ticker.time, "monotonic", lambda: 0)
    clock = ticker.Ticker()
    clock.begin("Quick")
    silence(clock, monkeypatch, 1)
    clock.begin("Slow")
    for seconds in (2, 9):
        silence(clock, monkeypatch, seconds)
    assert capsys.readouterr().err == "Slow...\n"


def test_a_terminal_gets_a_clock_that_gives_way_to_output(monkeypatch, capsys):
    monkeypatch.setattr(ticker.time, "monotonic", lambda: 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    clock = ticker.Ticker()
    silence(clock, monkeypatch, 3)
    with clock.silent():
        silence(clock, monkeypatch, 9)
    assert capsys.readouterr().err == "\rWorking... 3 s\r" + " " * 14 + "\r"
