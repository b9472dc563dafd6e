from pathlib import Path

from ehrx_baselines import outputs


def contents(folder):
    return sorted(path.read_text() for path in Path(folder).iterdir())


def test_a_differing_file_is_kept_unless_it_was_named(tmp_path, capsys):
    path = tmp_path / "rows.csv"
    for text in ("first", "first", "second", "third"):
        outputs.write(path, text)
    assert path.read_text() == "third" and contents(tmp_path) == ["first", "second", "third"]
    said = capsys.readouterr().err
    assert all(str(aside) in said for aside in tmp_path.glob("rows.before-*.csv"))
    outputs.write(path, "fourth", named=True)
    assert contents(tmp_path) == ["first", "fourth", "second"] and not capsys.readouterr().err
