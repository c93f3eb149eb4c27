"""Store the fixtures of a release: ``python -m tests.released.pin tests/fixtures/COMMIT``.

Run it with that release checked out. Fixtures are never made again with later code.
"""

import copy
import json
import sys
from pathlib import Path

import torch

from tests.released import cases

ROOT = Path(__file__).parents[2]


def pin(folder):
    folder.mkdir(exist_ok=True)
    for name, (build, _, x) in cases.CASES.items():
        torch.manual_seed(0)
        model = build()
        net = cases.convert(name, model)
        stored = {"model": model, "net": net, "output": copy.deepcopy(net)(x).detach()}
        stored["training output"] = cases.in_training(copy.deepcopy(model), x)
        torch.save(stored, folder / f"{file_name(name)}.pickle.pt")
        torch.save(net.state_dict(), folder / f"{file_name(name)}.state.pt")

    torch.manual_seed(0)
    found = cases.results()
    torch.save({"objects": found, "uses": cases.uses(copy.deepcopy(found))}, folder / "results.pt")

    torch.manual_seed(0)
    optimisers = cases.optimisers()
    later = {name: cases.trained(copy.deepcopy(one)) for name, one in optimisers.items()}
    stored = {"optimisers": optimisers, "later": later, "cost": optimisers["mixed"].cost}
    torch.save(stored, folder / "optimisers.pt")

    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    manual = {page.name: cases.snippets(page) for page in pages if cases.snippets(page)}
    for name, values in (("interface", cases.interface()), ("snippets", manual)):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in values.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def file_name(case):
    return case.replace(" ", "-").replace("'", "")


if __name__ == "__main__":
    pin(Path(sys.argv[1]))
