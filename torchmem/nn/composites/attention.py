"""Multi-head attention: four projections on crossbars, and the rest digital."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchmem.nn.composites.base import Composite, Parts, Recipe, linear_part

_PROJECTIONS = ("q_proj", "k_proj", "v_proj")  # out_proj is a layer already


class Attention(Recipe):
    def weight_names(self, layer: Any) -> list[str]:
        names = ["in_proj_weight", *(f"{part}_weight" for part in _PROJECTIONS), "in_proj_bias"]
        return [name for name in names if getattr(layer, name) is not None]

    def split(self, layer: Any) -> dict[str, nn.Module]:
        stacked, bias = layer.in_proj_weight, layer.in_proj_bias
        if stacked is None:
            weights = [getattr(layer, f"{part}_weight") for part in _PROJECTIONS]
        else:
            weights = stacked.chunk(3)
        biases = [None] * 3 if bias is None else bias.chunk(3)
        return dict(zip(_PROJECTIONS, map(linear_part, weights, biases), strict=True))

    def join(self, layer: Any, name: str) -> Tensor:
        part, _, kind = name.rpartition("_")
        parts = _PROJECTIONS if part == "in_proj" else [part]
        return torch.cat([getattr(layer._modules[part], kind) for part in parts])

    def compute(
        self,
        layer: Any,
        parts: Parts,
        /,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        if is_causal and attn_mask is None:
            raise ValueError("is_causal only says that attn_mask is causal; pass that mask too")
        batched = query.ndim == 3
        query, key, value = _batch_first(layer, query, key, value)
        if key_padding_mask is not None and not batched:
            key_padding_mask = key_padding_mask[None]
        mask = _additive_mask(layer.num_heads, query, key, attn_mask, key_padding_mask)
        q, k, v = parts["q_proj"](query), parts["k_proj"](key), parts["v_proj"](value)
        k, v = _extended(layer, k, layer.bias_k), _extended(layer, v, layer.bias_v)
        if mask is not None:  # the added positions are never masked
            mask = functional.pad(mask, (0, k.shape[1] - key.shape[1])).to(q.dtype)

        q, k, v = (x.unflatten(2, (layer.num_heads, -1)).transpose(1, 2) for x in (q, k, v))
        dropout, weights = layer.dropout if layer.training else 0.0, None
        if need_weights:
            scores = q @ k.mT / math.sqrt(layer.head_dim)
            weights = (scores if mask is None else scores + mask).softmax(-1)
            weights = functional.dropout(weights, dropout)
            mixed = weights @ v
            weights = weights.mean(1) if average_attn_weights else weights
        else:
            mixed = functional.scaled_dot_product_attention(q, k, v, mask, dropout)
        output = layer.out_proj(mixed.transpose(1, 2).flatten(2))

        if not batched:
            return output[0], None if weights is None else weights[0]
        return output if layer.batch_first else output.transpose(0, 1).contiguous(), weights


def _batch_first(layer: Any, query: Tensor, key: Tensor, value: Tensor) -> list[Tensor]:
    """The three as (batch, positions, features)."""
    given = query, key, value
    if query.ndim in (2, 3) and query.ndim == key.ndim == value.ndim:
        q, k, v = (
            x[None] if x.ndim == 2 else x if layer.batch_first else x.transpose(0, 1) for x in given
        )
        if len(q) == len(k) and k.shape[:2] == v.shape[:2]:
            return [q, k, v]
    raise ValueError(
        "query, key and value must all be 2-D, or 3-D with one batch size, and key and value of "
        f"one length; got {', '.join(str(tuple(x.shape)) for x in given)}"
    )


def _extended(layer: Any, x: Tensor, learned: Tensor | None) -> Tensor:
    """Keys or values with the positions of ``add_bias_kv`` and ``add_zero_attn``."""
    if learned is not None:
        x = torch.cat([x, learned.to(x.dtype).expand(len(x), 1, -1)], 1)
    return functional.pad(x, (0, 0, 0, 1)) if layer.add_zero_attn else x


def _additive_mask(
    heads: int, query: Tensor, key: Tensor, pairs: Tensor | None, padding: Tensor | None
) -> Tensor | None:
    """Both masks as one term of the scores, which are (batch, heads, queries, keys)."""
    (batch, queries), keys = query.shape[:2], key.shape[1]

    def term(name: str, mask: Tensor, *shapes: tuple[int, ...]) -> Tensor:
        if mask.shape not in shapes:
            allowed = " or ".join(map(str, shapes))
            raise ValueError(f"{name} must have shape {allowed}, got {tuple(mask.shape)}")
        if mask.dtype == torch.bool:
            return query.new_zeros(mask.shape).masked_fill_(mask, -math.inf)
        if not mask.is_floating_point():
            raise TypeError(f"{name} must be boolean or floating-point, got {mask.dtype}")
        return mask

    total = None
    if pairs is not None:
        total = term("attn_mask", pairs, (queries, keys), (batch * heads, queries, keys))
        total = total if total.ndim == 2 else total.unflatten(0, (batch, heads))
    if padding is not None:
        padding = term("key_padding_mask", padding, (batch, keys))[:, None, None]
        total = padding if total is None else total + padding
    return total


class MemristiveMultiheadAttention(Composite, nn.MultiheadAttention):
    """``nn.MultiheadAttention`` with the parts ``q_proj``, ``k_proj`` and ``v_proj``."""

    _recipe = Attention()
