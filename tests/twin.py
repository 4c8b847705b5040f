"""The tiny network with two pumps side by side, and cheap nights that tempt both to run flat out."""

from pathlib import Path

from conftest import edited


def write_twin(folder: Path, pump_lps: int) -> Path:
    more = f"[PUMPS]\n PU2 R1 J1 HEAD HC1\n[PATTERNS]\n TARIFF {'1 ' * 7}{'3 ' * 17}\n[ENERGY]\n Global Pattern TARIFF"
    path = folder / "twin.inp"
    path.write_text(edited(("HC1  40  52", f"HC1  {pump_lps}  52"), add=more))
    return path
