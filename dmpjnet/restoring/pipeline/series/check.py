"""The `check` stage: denoise a sensor only as far as the file itself shows that it holds noise."""

import numpy as np

from dmpjnet.formats.columns import kinds
from dmpjnet.restoring.pipeline.series.related import relations
from dmpjnet.restoring.pipeline.series.state import State
from dmpjnet.restoring.rules import noisiness
from dmpjnet.restoring.rules.flags import Flag
from dmpjnet.restoring.thresholds.estimates import Denoising
from dmpjnet.restoring.thresholds.verdicts import Checking, Related


def may_hold_noise(state: State, node: int, told: bool) -> bool:
    """Tell whether to denoise a sensor. Whole numbers are exact, unless we are `told` of noise."""
    sensor = state.sensors[node]
    if sensor.kind not in (kinds.CONTINUOUS, kinds.ANGLE, *[kinds.COUNT] * told):
        return False
    if not (told or sensor.choice.kind):
        if not ((x := state.packed(node)[1]) % 1).any():
            sensor.exact = "they are whole numbers"
        elif state.named and len(x) < Related.min_readings:
            sensor.exact = "so few readings show no noise"
    return not sensor.exact


def before(state: State) -> dict[int, float]:
    """Leave exact the sensors that are mostly jitter, or have neither related ones nor plain noise.

    Returns:
        For each sensor of a network, the RMS error with which the others predict it. They vouch
        that this much of it may be noise, even if it could be foreseen from its own past.
    """
    nodes = [n for n, s in enumerate(state.sensors) if s.denoised and s.kind != kinds.ANGLE]
    found = {node: relation for node, relation in relations(state, nodes) if relation}
    shares = {node: noisiness.white_share(state.packed(node)[1]) for node in nodes}
    explained = [relation.explained for relation in found.values()]
    many = len(found) >= Checking.network
    network = many and np.median(explained) >= Checking.network_explained
    # Noise that drowns a whole network hides its relations too.
    drowned = many and np.mean([share > 0 for share in shares.values()]) >= Checking.all_white
    for node in (node for node in nodes if not drowned and not state.sensors[node].choice.kind):
        sensor = state.sensors[node]
        related = network or (node in found and found[node].explained >= Related.min_explained)
        suspected = np.mean(state.flags[:, node] == Flag.SUSPECT) > Checking.max_suspect
        chance = Checking.chance_white / np.sqrt(len(state.packed(node)[0]))
        most = Checking.max_white if related else max(0, Checking.max_lone_white - chance)
        if shares[node] > most:
            sensor.denoised, sensor.exact = False, "so much jitter may be real"
        elif suspected and not shares[node]:
            sensor.denoised, sensor.exact = False, "so much of it is in doubt"
        elif not (related or shares[node]):
            sensor.denoised = False
    return {node: _rms(relation.misses) for node, relation in found.items()} if network else {}


def after(state: State, vouched: dict[int, float]) -> None:
    """Drop or scale back each sensor's denoising, where what it takes out is not like noise."""
    for node, sensor in enumerate(state.sensors):
        if not sensor.denoised:
            continue
        steps, x = state.packed(node)
        values, error = state.restored[:, node], state.error[:, node]
        removed = x - values[steps]
        if sensor.kind == kinds.ANGLE:
            x = np.unwrap(x, period=sensor.turn)
            removed = (removed + sensor.turn / 2) % sensor.turn - sensor.turn / 2
        size, unpredictable = _rms(removed), noisiness.unpredictable(x)
        least, room = sorted([unpredictable, vouched.get(node, unpredictable)])
        std = x.std() if sensor.kind != kinds.ANGLE else min(x.std(), sensor.turn / 4)
        if size < max(Checking.min_move * std, Checking.min_share * least):
            sensor.denoised = False
        elif not (size <= Checking.max_excess * room and noisiness.is_like_noise(removed, x)):
            sensor.denoised, sensor.exact = False, "what it would take out is not like noise"
        elif sensor.kind != kinds.ANGLE:
            sensor.noise = min(sensor.noise, std)
            reach = np.inf if node in vouched else Denoising.max_move * sensor.noise
            kept = removed - (removed * min(1, room / size)).clip(-reach, reach)
            jitter = size * min(Checking.max_jitter * size, Checking.jitter * values[steps].std())
            values[steps] += kept
            error[steps] = np.hypot(error[steps], kept)
            error = np.sqrt(error**2 + jitter)
        if not sensor.denoised:  # its fillings are to foretell readings, with all their jitter
            error = np.hypot(error, min(size, room))
        state.restored[:, node], state.error[:, node] = values, error


def _rms(x: np.ndarray) -> float:
    return float(np.sqrt(np.mean(x**2)))
