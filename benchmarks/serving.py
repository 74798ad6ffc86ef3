"""What a prediction costs on a frozen encoder, beside one forward pass. It is a part of `benchmarks.pretrained`."""

import functools

import torch

import qsgmc

from .harness import Bench, side_by_side
from .pretrained_cases import Intents, sentences
from .pretrained_methods import batches


def compare(bench: Bench) -> None:
    spec = bench["serving"]
    if not spec:
        return
    train, validation, test, _ = sentences(bench.data_dir, spec["sizes"], 64)
    model, rows = Intents().eval(), []
    hook = model.encoder.register_forward_hook(lambda _, __, output: rows.append(len(output.last_hidden_state)))
    posterior = qsgmc.fit(model, train, "classification", max_steps=800, progress=False)
    passes = sum(rows) / len(train.dataset)
    hook.remove()
    posterior = qsgmc.Posterior(model, posterior.samples, "classification").calibrate(validation)
    inputs, table = list(batches(test))[len(test) // 2][0], []
    for size in (1, 64):
        part = {name: values[:size] for name, values in inputs.items()}
        actions = {
            "forward pass": torch.no_grad()(functools.partial(model, **part)),
            "Posterior": functools.partial(posterior, **part),
            "predict": functools.partial(qsgmc.predict, model, posterior.samples, part),
        }
        seconds = side_by_side(actions, spec["rounds"], max(1, 8 // size))
        one = seconds.pop("forward pass")
        table.append(
            {"batch": size, "forward pass, ms": 1000 * one, **{name: each / one for name, each in seconds.items()}}
        )
    bench.table(f"30 draws of MiniLM's head, in forward passes. fit ran the encoder {passes:.2f} times a row", table)
