from pathlib import Path

from wdn_rmpc.study.results import Results


def write_page(results: Results) -> Path:
    return results.folder / "report.html"
