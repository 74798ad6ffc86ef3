import importlib

import pytest
from helpers import ROOT

NAMES = sorted(path.stem for path in (ROOT / "configs" / "benchmarks").glob("*.toml"))


@pytest.mark.parametrize("name", NAMES)
def test_quick_mode_writes_a_table_and_a_picture(name, tmp_path, data):
    arguments = ["--quick", "--out", str(tmp_path)]
    if name == "posteriordb":
        arguments += ["--data-dir", str(data("posteriordb").parent)]
    main = importlib.import_module(f"benchmarks.{name}").main
    main(arguments)
    assert "| --- |" in (tmp_path / f"{name}.md").read_text(encoding="utf-8")
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit):
        main(arguments)
