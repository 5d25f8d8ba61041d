"""The degradation that a network was trained on, and its removal down to white noise."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dmpjnet.devices import full_precision
from dmpjnet.models.adaptive.degradation import readings, solving, survey, sweeps
from dmpjnet.models.adaptive.degradation.signal import SignalModel, is_coarse
from dmpjnet.models.adaptive.degradation.solving import Precision
from dmpjnet.models.adaptive.degradation.spectra import resampled
from dmpjnet.models.adaptive.degradation.whitening import Whitening
from dmpjnet.networks.base import Pairs
from dmpjnet.networks.fitted import Fitted

_DETECTOR_CELLS = 2_000_000  # the readings that the detector learns from
_DETECTOR_HIDDEN, _MENDER_HIDDEN = 16, 24
_DRIFT = 8  # times its usual power, which a signal may reach on new days; traffic reaches 5
_TRAINING_SHARE = 1 / 3  # subtracting makes a step up to three times as dear
_GAP_SHARES = (0.0, 0.25, 0.5, 1.0)
_ROUNDING = 1e-3  # of the signal's deviation
_LEAST_SHARE = 1e-6  # of the errors' deviation; it stands for no noise, where a filter is needed


class DegradationRemover(Fitted):
    """Learns from training pairs which degradations there are, and subtracts them.

    Each part exists only if the pairs showed its kind. Under white noise there is none, and the
    windows pass unchanged. Sizes are relative to the noise level that the model is given.

    Attributes:
        gain: Each node's response, and `offset` its reading at zero.
        modes: Patterns that recur in every window, and `mode_variances` their strengths.
        has_sweeps: Set if there are sweeps to search for.
        steady: The deviation of the steady noise that is left, once whitened.
        signal: The model of the clean signal, if anything is to be subtracted.
        detector: Finds false readings, and `zero` is each node's reading of 0.
        mender: Improves what replaces false and missing readings.
        gap_share: How far the fill of a gap goes from a straight line to the model's. It is set if
            readings come only every few steps, or most gaps are at all nodes at once: the fill
            then rests on the model's spectrum alone, which bursts and jumps defy.
    """

    gain: Tensor | None
    offset: Tensor | None
    modes: Tensor | None
    mode_variances: Tensor | None
    has_sweeps: Tensor | None
    steady: Tensor | None
    zero: Tensor | None
    gap_share: Tensor | None
    neighbours: Tensor
    signal: SignalModel | None
    detector: readings.Detector | None
    mender: readings.OverTime | None

    def __init__(self, neighbours: Tensor, any_order: bool, context: bool = False) -> None:
        names = "gain", "offset", "modes", "mode_variances", "has_sweeps", "steady", "zero"
        super().__init__(*names, "gap_share")
        self.register_buffer("neighbours", neighbours, persistent=False)
        self.whitening, self.any_order, self.context = Whitening(), any_order, context
        self._allocate(signal=False, detector=False, mender=False)

    def fit(self, pairs: Pairs, level: float, blurred: bool) -> None:
        """Take each degradation out of the pairs in turn, and describe what is left."""
        real = pairs.mask & pairs.known
        if found := survey.miscalibration(pairs.clean, pairs.noisy - pairs.clean, real):
            self.gain, self.offset = found
        noisy = self._calibrated(pairs.noisy)
        errors = (noisy - pairs.clean) * real
        level = level or 1.0
        if found:  # rounding errors grow with the reading, and would pass for false readings
            errors = errors.where(errors.abs() > _ROUNDING * pairs.clean.std(), 0)
        if (modes := survey.repeating_modes(errors, pairs.starts)) is not None:
            amplitudes = errors.flatten(1) @ modes.flatten(1).T
            self.modes, self.mode_variances = modes, amplitudes.square().mean(0) / level**2
            errors = errors - torch.tensordot(amplitudes, modes, 1)
        if (rest := survey.without_sweeps(errors, self.any_order)) is not None:
            self.has_sweeps, errors, real = torch.ones(()), rest, real[: len(rest)]
        false = survey.false_readings(errors, real)
        usable = real if false is None else real & ~false
        noise = (
            errors * usable / usable.float().mean((0, 2)).clamp_min(1e-3).sqrt()[:, None] / level
        )
        steady = self.whitening.fit(noise, pairs.steps) if noise.any() else 0.0
        in_cells = false is not None or not pairs.mask.all()
        subtracts = in_cells or modes is not None or rest is not None
        if subtracts or found or self.whitening.active:
            self.steady = torch.tensor(max(steady, _LEAST_SHARE * (blurred or not in_cells)))
        self._allocate(subtracts, false is not None, in_cells)
        if self.signal is not None:
            self.signal.fit(pairs)
            self.signal.fit_noise(noise)
            gaps = pairs.known & ~pairs.mask
            blackouts = 2 * (gaps & ~pairs.mask.any(1, keepdim=True)).sum() > gaps.sum()
            self.gap_share = torch.ones(()) if blackouts or is_coarse(pairs) else None
        if self.detector is not None and false is not None:
            self.zero = self._calibrated(pairs.zero)
            count = max(1, min(len(false), _DETECTOR_CELLS // false[0].numel()))
            sigma = torch.full((count, 1, 1), level)
            sample = noisy[:count], sigma, pairs.mask[:count], pairs.starts[:count]
            described, unit = self._first_look(*sample)[-1]
            self.detector.fit(described, (errors * false)[:count] / unit)

    def choose_gap_share(self, validation_error: Callable[[], float]) -> None:
        """Set the `gap_share` that validates best, if there is one."""

        def error_with(share: float) -> float:
            self.gap_share = self.neighbours.new_tensor(share)
            return validation_error()

        if self.gap_share is not None:
            error_with(min(_GAP_SHARES, key=error_with))

    @property
    def leaves_something(self) -> bool:
        """Whether any noise or blur is left for a filter."""
        return self.steady is None or bool(self.steady > 0)

    @property
    def training_share(self) -> float:
        """How much of the usual training to do."""
        return 1.0 if self.signal is None else _TRAINING_SHARE

    def level_left(self, sigma: Tensor) -> Tensor:
        """The level of the white noise that `forward` and then `whitening` leave."""
        return sigma if self.steady is None else sigma * self.steady

    def forward(
        self,
        y: Tensor,
        sigma: Tensor,
        mask: Tensor | None,
        starts: Tensor | None = None,
        usual: Tensor | None = None,
    ) -> Tensor:
        """Subtract all but the steady noise. `starts` marks windows of the training part."""
        y = self._calibrated(y)
        if self.signal is None:
            return y
        with torch.no_grad(), full_precision(y):
            given = y.to(self.neighbours.dtype)
            precision, terms, distrust, described = self._first_look(given, sigma, mask, starts)
            if self.detector is not None:
                distrust = distrust.maximum(self.detector.distrust(described[0]))
            if self.mender is not None or torch.compiler.is_compiling() or distrust.any():
                terms.append(solving.in_cells(distrust, precision))
            errors = solving.most_probable(given, precision, terms)
            if self.gap_share is not None and mask is not None:
                errors = errors.where(mask, self.gap_share * errors)
            if self.mender is None:
                return y - errors
            described, unit = self._described(given - errors, precision, distrust)
        return y - errors + distrust * unit * self.mender(described, given - errors, usual, unit)

    def sweeps_in(self, y: Tensor, sigma: Tensor) -> tuple[sweeps.Sweeps, Tensor]:
        """The sweeps in windows, and the variance of each one's amplitudes."""
        assert self.signal is not None
        return self._search(y, self.signal.precision(y, sigma.view(-1, 1, 1), None))

    def _first_look(
        self, y: Tensor, sigma: Tensor, mask: Tensor | None, starts: Tensor | None
    ) -> tuple[Precision, list[solving.Term], Tensor, Any]:
        """P, the terms of the interference, the gaps, and the features for the detector, if any."""
        assert self.signal is not None
        sigma = sigma.view(-1, 1, 1).to(y.dtype)
        precision, terms = self.signal.precision(y, sigma, starts), []
        if self.modes is not None and self.mode_variances is not None:
            modes = self.modes[..., : y.shape[-1]]
            terms.append(solving.in_modes(modes, self.mode_variances * sigma**2, precision))
        if self.has_sweeps is not None:
            found, variances = self._search(y, precision)
            waves = found.waves(y.shape[-1]).flatten(1, 2)
            terms.append(solving.in_waves(waves, variances.repeat_interleave(2, 1), precision))
        gaps = torch.zeros_like(y) if mask is None else (~mask).to(y.dtype)
        if self.detector is None or self.zero is None:
            return precision, terms, gaps, None
        rest = y - solving.most_probable(y, precision, terms) if terms else y
        described, unit = self._described(rest, precision, gaps)
        at_zero = (y - self.zero).abs() < _ROUNDING * self.signal.spread
        return precision, terms, gaps, (torch.cat([described, at_zero[..., None]], -1), unit)

    def _search(self, y: Tensor, precision: Precision) -> tuple[sweeps.Sweeps, Tensor]:
        # Weak components count most, since there the signal hides a sweep least.
        weights = 1 / (1 / precision.weights).mean(-1, keepdim=True)
        components = precision.bands[0][1].mT @ y * weights.sqrt()
        found, energies = sweeps.find(components, any_order=self.any_order)
        # The signal's own slow patterns fit sweeps too. A real one stands far above what they give.
        assert self.signal is not None
        spectra = (found.waves(y.shape[-1]) @ precision.cosines).square().sum(2)
        power = (weights * resampled(self.signal.power, y.shape[-1])).sum(1, keepdim=True)
        real = energies > _DRIFT * (spectra * power).sum(-1)
        return found, energies * real / (2 * weights.sum(1))

    def _described(
        self, y: Tensor, precision: Precision, distrust: Tensor
    ) -> tuple[Tensor, Tensor]:
        assert self.signal is not None
        return readings.features(y, precision, self.signal.spread, self.neighbours, distrust)

    def _calibrated(self, y: Tensor) -> Tensor:
        return y if self.gain is None or self.offset is None else (y - self.offset) / self.gain

    def _allocate(self, signal: bool, detector: bool, mender: bool) -> None:
        """Keep, make or drop the parts, so that an optimiser's parameters outlast a load."""
        nodes = len(self.neighbours) * self.context
        makers = {
            "signal": (signal, SignalModel),
            "detector": (
                detector,
                lambda: readings.Detector(_DETECTOR_HIDDEN).requires_grad_(False),
            ),
            "mender": (mender, lambda: readings.OverTime(_MENDER_HIDDEN, nodes=nodes)),
        }
        for name, (wanted, make) in makers.items():
            part = getattr(self, name, None)
            self.register_module(name, (part or make().to(self.neighbours)) if wanted else None)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        parts = "signal.power", "detector.read.bias", "mender.read.bias"
        with torch.random.fork_rng(devices=[]):
            self._allocate(*(prefix + name in state_dict for name in parts))
        super()._load_from_state_dict(state_dict, prefix, *args)
