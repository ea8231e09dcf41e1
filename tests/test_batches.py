"""The plain layers take a batch as one, and give each frame what it would get alone."""

import pytest
import torch
from conftest import frames, nmse_db
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_amp as ua
from unfolded_amp.experiments.jobs import Job
from unfolded_amp.receivers.losses import Loss

SCHEMES = {
    "turbo": {"rounds": 3, "iterations": 30},
    "neural_amp": {},
    "angular": {"iterations": 60},
    "ep": {},
}


class Count(TorchDispatchMode):
    """On a GPU, each operation is a launch, and each read-back a wait."""

    def __init__(self):
        super().__init__()
        self.operations = self.read_backs = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.operations += 1
        self.read_backs += function.__name__.startswith(("_local_scalar", "nonzero", "equal"))
        return function(*arguments, **keywords or {})


def uneven(trials, dtype=torch.complex64):
    return frames(trials, 10, dtype, activity=0.12, snr_db=20)


def counted(work, trials):
    frame = uneven(trials)
    with Count() as count:
        work(frame)
    return count


@pytest.mark.parametrize("name", SCHEMES)
def test_sixteen_frames_issue_few_more_operations_than_one(name):
    receiver = ua.receiver(name, fused=False, **SCHEMES[name])
    one, many = (counted(receiver.run_on, trials) for trials in (1, 16))
    assert many.operations <= 3 * one.operations
    assert many.read_backs <= many.operations / 20


@pytest.mark.parametrize("name", ["neural_amp", "ep"])
def test_so_does_a_step_of_training(name):
    receiver = ua.receiver(name, learn=True)

    def step(frame):
        receiver.training_loss(frame, Loss(channel=1, detection=1), 0).backward()

    assert counted(step, 16).operations <= 1.5 * counted(step, 1).operations
    gradients = [each.grad.flatten() for each in receiver.parameters() if each.grad is not None]
    assert 0 < torch.cat(gradients).norm() < torch.inf


@pytest.mark.parametrize("name", [*SCHEMES, "wideband"])
def test_a_frames_result_does_not_depend_on_its_neighbours(name):
    receiver = ua.receiver(name, **SCHEMES.get(name, {})).double()
    frame = uneven(5, torch.complex128)
    frame.received[1] = 0
    together = receiver.run_on(frame)
    assert len(set(together.active.sum(1).tolist())) > 2
    for trial in (0, 2, 3, 4):
        alone = receiver(frame.received[trial], frame.pilots[trial])
        assert nmse_db(together.channel[trial], alone.channel) < -120
        for field in ("active", "status", "iterations"):
            assert torch.equal(getattr(together, field)[trial], getattr(alone, field)), field
    assert not together.active[1].any()


def mixed():
    """Frames whose sites split and stay whole, that are in doubt, and that have a fault."""
    system = ua.System(users=60, active=8, antennas=16, subcarriers=2, snr_db=20)
    simulators = (
        ua.Simulator(system),
        ua.Simulator(system, ua.channel("rayleigh")),
        ua.Simulator(ua.System(**system.model_dump() | {"snr_db": 0})),
        ua.Simulator(system, impairments=[ua.impairment("dc_offset")]),
    )
    drawn = [each.frames(range(2), 10) for each in simulators]
    return ua.Frame(*map(torch.cat, zip(*drawn, strict=True)))


def wide_and_mixed():
    """Frames with structure in delay and without, in a crowd and not, and with a fault."""
    system = {"users": 40, "active": 4, "antennas": 16, "subcarriers": 8, "snr_db": 20}
    simulators = (
        ua.Simulator(ua.System(**system)),
        ua.Simulator(ua.System(**system | {"active": 14}), seed=1),
        ua.Simulator(ua.System(**system), ua.channel("rayleigh")),
        ua.Simulator(ua.System(**system), impairments=[ua.impairment("dc_offset")]),
    )
    drawn = [each.frames(range(1 + (each is simulators[0])), 3) for each in simulators]
    return ua.Frame(*map(torch.cat, zip(*drawn, strict=True)))


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("told", [False, True])
def test_ep_gives_each_frame_of_a_mixed_batch_its_own_course(fused, told):
    receiver, frame = ua.receiver("ep", fused=fused), mixed()
    side = {"noise_variance": frame.noise_variance, "gains": torch.linspace(9, 11, 480).view(8, 60)}
    side = side if told else {}
    together = receiver.run_on(frame, **side)
    assert together.faults["dc_offset"].any(1).tolist() == [False] * 6 + [True] * 2
    assert len(set(together.iterations.tolist())) > 2
    for b in range(8):
        alone = receiver(frame.received[b], frame.pilots[b], **{k: v[b] for k, v in side.items()})
        assert nmse_db(together.channel[b], alone.channel) < -80
        for field in ("active", "status", "reason", "iterations"):
            assert torch.equal(getattr(together, field)[b], getattr(alone, field)), field
        for field in ("noise_variance", "predicted_nmse_db", "probability"):
            ours, theirs = getattr(together, field)[b], getattr(alone, field)
            assert torch.allclose(ours, theirs, rtol=1e-3, atol=1e-4), field


@pytest.mark.parametrize(
    ("name", "draw", "count"), [("ep", mixed, 6), ("wideband", wide_and_mixed, 3)]
)
def test_the_loss_and_gradient_are_the_means_of_the_frames(name, draw, count):
    receiver, frame = ua.receiver(name, learn=True), draw()
    weights = [each for each in receiver.parameters() if each.requires_grad]

    def loss_and_gradient(frame):
        loss = receiver.training_loss(frame, Loss(channel=1, detection=1), 1)
        found = torch.autograd.grad(loss, weights, materialize_grads=True)
        return torch.cat([loss.detach()[None], *map(torch.flatten, found)])

    alone = [loss_and_gradient(ua.Frame(*(x[b, None] for x in frame))) for b in range(count)]
    together = loss_and_gradient(ua.Frame(*(each[:count] for each in frame)))
    assert nmse_db(together + 0j, torch.stack(alone).mean(0) + 0j) < -70


@pytest.mark.parametrize("fused", [True, False])
def test_wideband_gives_each_frame_of_a_mixed_batch_its_own_course(fused):
    receiver, frame = ua.receiver("wideband", fused=fused, iterations=9), wide_and_mixed()
    side = {"noise_variance": frame.noise_variance} if fused else {}
    together = receiver.run_on(frame, **side)
    assert len(set(together.iterations.tolist())) > 2
    for b in range(5):
        alone = receiver(frame.received[b], frame.pilots[b], **{k: v[b] for k, v in side.items()})
        assert nmse_db(together.channel[b], alone.channel) < -80
        assert together.iterations[b] == alone.iterations
        assert abs(together.predicted_nmse_db[b] - alone.predicted_nmse_db) < 0.01


def test_widebands_layers_take_a_batch_as_one():
    receiver, sizes = ua.receiver("wideband", fused=False), []
    receiver.layer.register_forward_pre_hook(lambda _, given: sizes.append(given[0].frames()))
    receiver.run_on(frames(6, 4, subcarriers=8))
    assert sizes == sorted(sizes, reverse=True)
    assert sizes[0] == 6 > sizes[-1]


def test_turbos_loss_and_gradient_are_the_means_of_its_frames():
    frame = uneven(4, torch.complex128)
    frame.received[1] = 0
    receiver = ua.receiver("turbo", rounds=3, iterations=8).for_training(frame).double()

    def loss_and_gradient(frame, step):
        loss = receiver.training_loss(frame, Loss(channel=1, detection=1), step)
        found = torch.autograd.grad(loss, list(receiver.parameters()), materialize_grads=True)
        return torch.cat([loss.detach()[None], *map(torch.flatten, found)])

    alone = [loss_and_gradient(ua.Frame(*(x[b, None] for x in frame)), b) for b in range(4)]
    torch.testing.assert_close(loss_and_gradient(frame, 0), torch.stack(alone).mean(0))


@pytest.mark.parametrize("name", ["ep", "wideband"])
def test_a_layer_reads_nothing_back(name):
    receiver, count, inside = ua.receiver(name, fused=False), Count(), []
    receiver.layer.register_forward_pre_hook(lambda *_: inside.append(-count.read_backs))
    receiver.layer.register_forward_hook(lambda *_: inside.append(count.read_backs))
    with count:
        receiver.run_on(frames(3, 3, subcarriers=8, active=8))
    assert len(inside) > 10
    assert sum(inside) == 0 < count.read_backs


def test_a_gpus_larger_batches_stop_a_point_where_the_chunks_do(monkeypatch):
    system = {"users": 40, "active": 4, "antennas": 8, "subcarriers": 1, "snr_db": -5}
    settings = {"system": system, "slots": 12, "trials": 400, "until": {"erroneous_frames": 70}}
    (usual,) = ua.sweep("somp", **settings).rows
    sizes, run = [], Job.run
    monkeypatch.setattr(Job, "chunks", lambda _: 7)
    monkeypatch.setattr(Job, "run", lambda job, some: sizes.append(len(some)) or run(job, some))
    (row,) = ua.sweep("somp", **settings).rows
    assert 32 < row["trials"] == usual["trials"] < max(sizes) == 7 * 32
    assert row["errors"] == usual["errors"]
