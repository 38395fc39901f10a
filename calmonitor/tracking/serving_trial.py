"""Run as a program: load a published model as a server would, with no calmonitor, and save what it predicts.

Its arguments are the model's folder, a file of inputs, a file for the result, and optionally a folder of the user's
code. With that, it also lists the modules that the model needed from there.
"""

import json
import sys
from pathlib import Path

import numpy as np


def main(model_dir: str, inputs: str, result: str, code_dir: str | None = None) -> None:
    sys.modules["calmonitor"] = None  # type: ignore[assignment]
    import mlflow.pyfunc

    sys.path += [code_dir] if code_dir else []
    model, given = mlflow.pyfunc.load_model(model_dir, suppress_warnings=True), np.load(inputs)
    schema = model.metadata.get_input_schema()
    name = schema.inputs[0].name if schema and schema.is_tensor_spec() else None
    served = model.predict(given.tolist() if given.dtype.kind == "U" else {name: given} if name else given)
    needed = []
    for key, module in list(sys.modules.items()) if code_dir else ():
        places = (getattr(module, "__dict__", {}).get(each) for each in ("__path__", "__file__"))
        place = next((each if isinstance(each, str) else next(iter(each), None) for each in places if each), None)
        if "." not in key and place and Path(place).parent == Path(code_dir or ""):
            needed.append(place)
    Path(result).write_text(json.dumps({"served": np.asarray(served).tolist(), "needed": needed}), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
