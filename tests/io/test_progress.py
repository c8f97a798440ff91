import tqdm.std

from batlight.io import progress


def test_quick_work_prints_nothing(capsys):
    assert list(progress("ab", "Reading", "files")) == ["a", "b"]
    assert capsys.readouterr() == ("", "")


def test_slow_work_writes_to_a_log_file_every_ten_seconds(monkeypatch, capsys):
    clock_s = [0]
    monkeypatch.setattr(tqdm.std, "time", lambda: clock_s[0])
    for _ in progress(range(25), "Reading", "files"):
        clock_s[0] += 1
    lines = capsys.readouterr().out.strip().splitlines()
    assert lines == [f"Reading     {count} of 25 files" for count in (10, 20, 25)]
