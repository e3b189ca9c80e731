import sys
from pathlib import Path

import numpy as np

import vinefuse as vf
from tests.pinned.larger import larger_models
from tests.pinned.results import FILE, results_of, saved_files


def record(folder):
    """Single precision halves the file, and holds more digits than all platforms agree on."""
    recorded = {}
    for path in saved_files(folder):
        for name, values in results_of(vf.load(path)).items():
            recorded[f"{path.stem}/{name}"] = values.astype(np.float32)
    with open(folder / FILE, "xb") as file:  # recorded results are never rewritten
        np.savez_compressed(file, **recorded)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    if folder.name == "larger":
        folder.mkdir()
        for name, model in larger_models().items():
            vf.save(model, folder / f"{name}.json")
    record(folder)
