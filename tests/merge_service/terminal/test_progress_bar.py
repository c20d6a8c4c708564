from types import SimpleNamespace

from merge_service.terminal.progress_bar import ExportDisplay


def test_off_a_terminal_a_line_is_printed_only_for_a_change(capsys, monkeypatch):
    monkeypatch.setattr("merge_service.terminal.progress_bar._SECONDS_BETWEEN_LINES", 0)
    export = SimpleNamespace(state="succeeded", files=[SimpleNamespace(size=1000)])
    with ExportDisplay() as display:
        for received in (0, 0, 1, 500, 500, 501, 1000):
            display.show(export, received)
    assert [line.split()[1] for line in capsys.readouterr().err.splitlines()] == [
        "0%,",
        "50%,",
        "100%,",
    ]
