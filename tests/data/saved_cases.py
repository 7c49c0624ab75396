"""Write a folder of saved models with their answers, to which later releases are held."""

import hashlib
import json

import numpy as np
from promises import questions

import xqcvx


def answered(ask):
    """None for a question that the release refuses or fails on."""
    try:
        return np.asarray(ask(), float).ravel().tolist()
    except (ValueError, xqcvx.exceptions.SolverError):
        return None


def write_cases(folder, cases):
    """Each case has a model, a value in its tail, and whether its rows are saved too."""
    folder.mkdir()
    released = {}
    for name, (model, value, data) in cases.items():
        model.save(path := folder / f"{name}.xqcvx", data=data)
        asked = questions.answers(xqcvx.load(path), questions.new_rows(), value)
        answers = {question: found for question, ask in asked.items() if (found := answered(ask))}
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        released[f"{folder.name}/{path.name}"] = {"sha256": digest, "value": value, "answers": answers}
    (folder / "answers.json").write_text(json.dumps(released) + "\n")
