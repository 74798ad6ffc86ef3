"""Accelerate, `torch.compile`, forks and wrappers. The callbacks have tests of their own."""

import pytest
import torch
from helpers import Job, assert_same, python
from torch import nn

import qsgmc


def test_accelerate(tmp_path):
    from accelerate import Accelerator

    def run(steps, seed=0, resume=False):
        accelerator, job = Accelerator(cpu=True, gradient_accumulation_steps=2), Job(seed=seed)
        job.collector.close()
        model, sampler = accelerator.prepare(job.model, job.sampler)
        collector = qsgmc.SampleCollector(sampler, model, thin=2)
        accelerator.register_for_checkpointing(collector)
        if resume:
            accelerator.load_state(tmp_path)
        for inputs in job.inputs.chunk(2) * steps:
            with accelerator.accumulate(model):
                accelerator.backward((model(inputs)[:, 0] - inputs.prod(1)).square().mean())
                sampler.step()
                sampler.zero_grad()
        accelerator.save_state(tmp_path)
        return collector.samples

    whole = run(16)
    run(7)
    assert_same(run(9, seed=1, resume=True), whole)
    assert whole["0.bias"].shape == (1, 8, 4)


def test_a_compiled_model_and_a_compiled_loop():
    torch._dynamo.reset()
    job, graphs = Job(), []
    job.model = torch.compile(job.model, backend=lambda graph, _: graphs.append(graph) or graph)
    job.collector = qsgmc.SampleCollector(job.sampler, job.model, burn_in=4, thin=3)
    step = torch.compile(lambda: job.sampler.step(), backend="aot_eager")
    for _ in range(20):
        job.closure()
        step()
    assert_same(job.collector.samples, Job().run(20).collector.samples)
    assert len(graphs) == 1
    assert qsgmc.predict(job.model, job.collector.samples, job.inputs)[0].shape == (32, 1)


FORKED = """
import multiprocessing, sys, torch, qsgmc
torch.set_num_threads(2)
x = torch.zeros(30_000, requires_grad=True)
x.grad = torch.ones_like(x)
sampler = qsgmc.QSGNHT([x], num_data=1)
collector = qsgmc.SampleCollector(sampler, {"x": x}, directory=sys.argv[1])
for _ in torch.utils.data.DataLoader(range(4), num_workers=2, multiprocessing_context="fork"):
    sampler.step()

def child(pipe):
    collector.close()
    sampler.step()
    pipe.send(x.tolist())

ours, theirs = multiprocessing.Pipe()
process = multiprocessing.get_context("fork").Process(target=child, args=(theirs,), daemon=True)
process.start()
sampler.step()
assert ours.poll(60) and ours.recv() == x.tolist()
assert qsgmc.Samples.load(sys.argv[1])["x"].shape[1] == 0
"""


@pytest.mark.slow
def test_loader_workers_and_forked_children(tmp_path):
    python("-c", FORKED, tmp_path)
    # The script never closed its collector.
    assert qsgmc.Samples.load(tmp_path)["x"].shape == (1, 5, 30_000)


def test_default_device_does_not_redirect_the_noise():
    jobs = [Job(setup) for setup in ("QSGNHT-diagonal", "QHMC")]
    with torch.device("meta"):
        for job in jobs:
            job.run(7)
    for job, setup in zip(jobs, ("QSGNHT-diagonal", "QHMC"), strict=True):
        assert_same(job.state(), Job(setup).run(7).state())


def test_wrapped_models_keep_their_plain_names():
    model = nn.Linear(1, 1)
    collector = qsgmc.SampleCollector(qsgmc.SGLD(model.parameters(), num_data=1), nn.DataParallel(model))
    assert list(collector.samples) == ["weight", "bias"]
