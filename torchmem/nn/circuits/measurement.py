"""A convolution with noise and converters, without unfolding it into patches.

It gives what the closed form gives for each patch, from the same random numbers. Only one thread
can draw those, so the others work on the tiles meanwhile.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial, reduce

import torch
from torch import Tensor

from torchmem.circuit.network import Stage
from torchmem.circuit.periphery import Noise
from torchmem.circuit.readout import Tile, read_out
from torchmem.nn.circuits.convolution import Convolution, channels_last
from torchmem.nn.interop.threads import task_queue

_WORTH_SHARING = 1 << 20  # random numbers


def measured(convolution: Convolution, stage: Stage, x: Tensor, patches: int) -> Tensor:
    """The closed form takes so many ``patches`` at a time."""
    (result, chunks), tiles, noise = convolution.chunks(x), stage.tiles, stage.periphery.noise
    shared = x.is_cpu and noise is not None and len(tiles) * result.numel() >= _WORTH_SHARING
    shared = shared and 1 < torch.get_num_threads() <= len(tiles) * len(chunks)
    parts = [slice(at, at + 1) for at in range(len(tiles))] if shared else [slice(None)]
    for tile in tiles if shared else ():  # derived once, and not by each thread
        tile.cells.at_rest(x.dtype)
        if stage.periphery.read_noise:
            tile.cells.squared(x.dtype)

    def measure(images: slice, own: list[Tile], numbers: list[Future[Tensor]]) -> Tensor:
        signal = convolution.part_of(x[images], slice(own[0].columns.start, own[-1].columns.stop))
        periphery = replace(stage.periphery, noise=noise and _Awaited(numbers))
        return read_out(channels_last(signal), own, periphery, convolution)

    def add_up(images: slice, drives: list[Future[Tensor]]) -> None:
        total = reduce(Tensor.add_, (drive.result() for drive in drives))
        result[images] = stage.biased(total.movedim(1, -1)).movedim(-1, 1)

    with task_queue(shared) as submit:
        drawing, sums, due = None, [], list[Callable[[], None]]()
        for images in chunks:
            numbers = [Future[Tensor]() for _ in tiles]
            if isinstance(noise, Noise):
                drawing = submit(_draw, noise, result[images], patches, numbers, drawing)
            drives = [submit(measure, images, tiles[at], numbers[at]) for at in parts]
            # The chunk before is summed only now, when a thread need not wait for its tiles.
            sums += [submit(task) for task in due]
            due = [partial(add_up, images, drives)]
        for done in (*sums, *map(submit, due)):
            done.result()
    return result


def _draw(
    noise: Noise,
    like: Tensor,
    patches: int,
    tiles: list[Future[Tensor]],
    after: Future[None] | None,
) -> None:
    """For each of the tiles in turn, the numbers of so many ``patches``, and then again."""
    try:
        if after is not None:
            after.result()
        drawn = [like.new_empty(like.movedim(1, -1).shape) for _ in tiles]
        count = like.numel() // like.shape[1]
        for start in range(0, max(1, count), patches):
            for numbers, tile in zip(drawn, tiles, strict=True):
                part = numbers.flatten(0, -2)[start : start + patches]
                part.normal_(generator=noise.generator(like.device))
                if start + patches >= count:
                    tile.set_result(numbers.movedim(-1, 1))
    except BaseException as error:
        for tile in tiles:
            if not tile.done():
                tile.set_exception(error)
        raise


@dataclass
class _Awaited:
    """A ``NoiseSource`` for tiles whose numbers are being drawn."""

    numbers: list[Future[Tensor]]

    def normal(self, like: Tensor) -> Tensor:
        return self.numbers.pop(0).result()
