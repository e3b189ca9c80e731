import json
import sys
from pathlib import Path

import numpy as np

import vinefuse as vf
from tests.samples import all_samples

if __name__ == "__main__":
    folder, lines = Path(sys.argv[1]), []
    folder.mkdir()  # the files of an existing version are never rewritten
    for name, (model, behaviour) in all_samples().items():
        vf.save(model, folder / f"{name}.json")
        lines.append(f"{json.dumps(name)}: {json.dumps(np.asarray(behaviour(model), float).tolist())}")
    (folder / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
