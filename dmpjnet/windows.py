"""Cut signals into overlapping windows and patches, and blend the pieces back."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch.nn import functional

PATCH = 16
_BATCH_VALUES = 2**17  # so that a network's temporaries stay in the processor's cache

Restore = Callable[[Tensor], Tensor]


def mirror(x: Tensor, length: int, dim: int = 0) -> Tensor:
    """Extend `x` to `length` along `dim` by running it back and forth."""
    size = x.shape[dim]
    if size >= length:
        return x
    index = torch.arange(length, device=x.device) % (2 * size)
    return x.index_select(dim, torch.minimum(index, 2 * size - 1 - index))


def taper(length: int, like: Tensor) -> Tensor:
    """Blending weights that trust the middle of a window most and are nowhere zero."""
    steps = torch.arange(length, device=like.device, dtype=like.dtype)
    return torch.sin(torch.pi * (steps + 0.5) / length) ** 2


def batches_of(samples: Tensor) -> tuple[Tensor, ...]:
    """Split the first axis into batches of a size that computes fast."""
    return samples.split(max(1, _BATCH_VALUES // samples[0].numel()))


def joined(chunks: Iterable[Tensor], size: Callable[[Tensor], int], least: int) -> Iterator[Tensor]:
    """Join chunks along time into runs of at least this `size`. The last run takes the rest."""
    ready, growing, total = list[Tensor](), list[Tensor](), 0
    for chunk in filter(len, chunks):
        growing.append(chunk)
        total += size(chunk)
        if total >= least:
            if ready:
                yield torch.cat(ready)
            ready, growing, total = growing, [], 0
    if ready or growing:
        yield torch.cat(ready + growing)


def blend(restore: Restore, x: Tensor, window: int, hop: int) -> Tensor:
    """`blend_stream` for a signal that is in memory."""
    return torch.cat(list(blend_stream(restore, [x], window, hop)))


def blend_stream(
    restore: Restore,
    chunks: Iterable[Tensor],
    window: int,
    hop: int,
    each: Callable[..., Iterable[Tensor]] = map,
) -> Iterator[Tensor]:
    """Restore a signal that arrives in (time, ...) chunks, holding one chunk and one window.

    `restore` maps (windows, time, ...) to the same shape. Windows start every `hop` steps, and a
    last one ends with the signal; a signal shorter than `window` is passed whole. The result does
    not depend on how the signal was cut into chunks. `each` is a `map` over batches of windows.
    """
    pending = total = weight = torch.empty(0)
    next_start = 0

    def add(starts: Sequence[int]) -> None:
        weights = taper(window, pending).view(-1, *[1] * (pending.ndim - 1))
        offsets = torch.arange(window, device=pending.device)
        step = max(1, _BATCH_VALUES // (window * pending[0].numel()))
        indices = [
            offsets.new_tensor(starts[first : first + step])[:, None] + offsets
            for first in range(0, len(starts), step)
        ]
        made = each(lambda index: restore(pending[index]).to(pending.dtype) * weights, indices)
        for index, restored in zip(indices, made, strict=True):
            total.index_add_(0, index.flatten(), restored.flatten(0, 1))
            weight.index_add_(0, index.flatten(), torch.cat([weights] * len(index)))

    for chunk in chunks:
        if not len(chunk):
            continue
        fresh = chunk, torch.zeros_like(chunk), chunk.new_zeros(len(chunk), *[1] * (chunk.ndim - 1))
        pairs = zip((pending, total, weight), fresh, strict=True)
        pending, total, weight = (torch.cat([a, b]) if len(a) else b for a, b in pairs)
        starts = range(next_start, len(pending) - window + 1, hop)
        add(starts)
        next_start += len(starts) * hop
        done = len(pending) - window  # the last window of the signal may reach back this far
        if done > 0:
            yield total[:done] / weight[:done]
            pending, total, weight = pending[done:], total[done:], weight[done:]
            next_start -= done
    if len(pending) == window:
        if next_start != hop:
            add([0])
        yield total / weight
    elif len(pending):
        yield restore(pending[None])[0].to(pending.dtype)


def blend_patches(restore: Restore, clips: Tensor, hop: int = PATCH) -> Tensor:
    """Restore (batch, channel, time, height, width) clips of any size, patch by patch.

    `restore` sees all patches at once, each channel apart, as (patches, PATCH², time). They are
    ordered by clip, and pixels within one are row-major.
    """
    *_, window, height, width = clips.shape
    size = tuple(PATCH + hop * -(-max(0, side - PATCH) // hop) for side in (height, width))
    padded = mirror(mirror(clips, size[0], -2), size[1], -1).flatten(0, 1)
    patches = padded.unfold(2, PATCH, hop).unfold(3, PATCH, hop).permute(0, 2, 3, 1, 4, 5)
    restored = restore(patches.reshape(-1, window, PATCH**2).mT).mT.to(clips.dtype)
    columns = restored.reshape(len(padded), -1, window, PATCH**2).permute(0, 2, 3, 1)
    side = taper(PATCH, clips) if hop < PATCH else clips.new_ones(PATCH)
    weights = torch.outer(side, side).view(1, -1, 1).expand(1, -1, columns.shape[-1])
    total = functional.fold((columns * weights).flatten(0, 1), size, PATCH, stride=hop)
    blended = total / functional.fold(weights, size, PATCH, stride=hop)
    return blended[..., :height, :width].reshape(clips.shape)


def interpolate_gaps(x: Tensor) -> Tensor:
    """Fill NaNs linearly along the last axis, with constant ends. An empty row becomes zero."""
    if torch.compiler.is_compiling():
        return _interpolate_by_doubling(x)
    filled = x.clone(memory_format=torch.contiguous_format)
    rows = filled.view(-1, x.shape[-1])
    # A few rows at a time: the indices take many times the memory of the values.
    for index in rows.isnan().any(1).nonzero()[:, 0].split(max(1, _BATCH_VALUES // x.shape[-1])):
        rows[index] = _interpolate(rows[index])
    return filled


def _interpolate(x: Tensor) -> Tensor:
    seen = ~x.isnan()
    length = x.shape[-1]
    steps = torch.arange(length, device=x.device)
    before = torch.where(seen, steps, -1).cummax(-1).values
    after = torch.where(seen, steps, length).flip(-1).cummin(-1).values.flip(-1)
    return _line_between(x.masked_fill(~seen, 0), before, after)


def _interpolate_by_doubling(x: Tensor) -> Tensor:
    """The same without a running maximum, which ONNX lacks."""
    gaps, length = x.isnan(), x.shape[-1]
    steps = torch.arange(length, dtype=x.dtype, device=x.device)
    before, after = steps.where(~gaps, -1), steps.where(~gaps, length)
    for reach in (2**power for power in range((length - 1).bit_length())):
        before = before.maximum(functional.pad(before[..., :-reach], (reach, 0), value=-1))
        after = after.minimum(functional.pad(after[..., reach:], (0, reach), value=length))
    return _line_between(x.masked_fill(gaps, 0), before.long(), after.long())


def _line_between(x: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Interpolate along the last axis, given the steps of the nearest readings on either side.

    Where there is none, `before` is -1, and `after` is the length.
    """
    length = x.shape[-1]
    steps = torch.arange(length, device=x.device)
    left = torch.where(before < 0, after, before).clamp(0, length - 1)
    right = torch.where(after == length, left, after)
    fraction = ((steps - left).to(x.dtype) / (right - left).clamp_min(1)).clamp(0, 1)
    return torch.lerp(x.gather(-1, left), x.gather(-1, right), fraction).nan_to_num(0.0)
