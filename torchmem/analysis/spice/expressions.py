"""torch activations as ngspice expressions."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchmem.circuit.periphery import Converter
from torchmem.nn.activations import ScaledSigmoid, is_inert

_NO_NUMBER = re.compile(r"\b(?:inf|nan)\b|\b(?:np\.\w+|tensor|array)(?=\()")
"""What Python prints for values that are not plain finite floats."""


def _literal(value: Any) -> str:
    """Any kind of scalar as a number that may follow an operator."""
    text = repr(float(value))
    return f"({text})" if text.startswith("-") else text


def _parameter(module: nn.Module, name: str) -> str:
    value = getattr(module, name)
    value = float(value.detach() if isinstance(value, Tensor) else value)
    if not math.isfinite(value):
        raise NotImplementedError(
            f"the activation {type(module).__name__} has no SPICE form with {name}={value}; give "
            "it a finite value"
        )
    return _literal(value)


def _clamp(module: nn.Hardtanh, x: str) -> str:
    """ngspice has no infinity, so a side without a bound is left out."""
    if module.min_val != -math.inf:
        x = f"max({x}, {_parameter(module, 'min_val')})"
    if module.max_val != math.inf:
        x = f"min({x}, {_parameter(module, 'max_val')})"
    return x


def _sigmoid(x: str) -> str:
    return f"(1 + tanh(({x})/2))/2"  # exp would overflow


def _softplus(x: str) -> str:
    return f"(max({x}, 0) + ln(1 + exp(-abs({x}))))"


def _scaled_softplus(module: nn.Softplus, x: str) -> str:
    if module.threshold == -math.inf:
        return x
    beta = _parameter(module, "beta")
    curve = f"{_softplus(f'({beta}*{x})')}/{beta}"
    if module.threshold >= 20:  # from there on, the curve is within 2e-9/β of torch's line
        return curve
    return f"({beta}*{x} > {_parameter(module, 'threshold')}) ? ({x}) : ({curve})"


def _elu(x: str, alpha: str, scale: str = "1.0") -> str:
    return f"max({x}, 0) + {alpha}*(exp(min({x}, 0)/{scale}) - 1)"


def _hard_sigmoid(x: str) -> str:
    return f"min(max({x}/6 + 0.5, 0), 1)"


def _gelu(module: nn.GELU, x: str) -> str:
    # ngspice has no erf. For the exact form, atanh(erf(x/√2)) is fitted by an odd polynomial,
    # which leaves GELU within 1e-6.
    terms = _GELU if module.approximate == "none" else (_ROOT, _ROOT * 0.044715)
    inner = f"min(max({x}, -6), 6)"
    series = repr(terms[-1])
    for term in reversed(terms[:-1]):
        series = f"{term!r} + {inner}*{inner}*({series})"
    return f"{x}*(1 + tanh({inner}*({series})))/2"


_ROOT = math.sqrt(2 / math.pi)
_GELU = (
    7.978851064e-01,
    3.633252452e-02,
    -3.204412386e-05,
    -5.552577747e-05,
    4.004231013e-06,
    -1.354128611e-07,
    1.845539421e-09,
)

_FORMS: dict[type[nn.Module], Callable[[Any, str], str]] = {
    nn.Tanh: lambda _, x: f"tanh({x})",
    ScaledSigmoid: lambda _, x: f"1.5*tanh({x}/2)",
    nn.Softsign: lambda _, x: f"{x}/(1 + abs({x}))",
    nn.Sigmoid: lambda _, x: _sigmoid(x),
    nn.LogSigmoid: lambda _, x: f"-{_softplus(f'(-{x})')}",
    nn.ReLU: lambda _, x: f"max({x}, 0)",
    nn.ReLU6: _clamp,
    nn.Hardtanh: _clamp,
    nn.LeakyReLU: lambda m, x: f"max({x}, 0) + {_parameter(m, 'negative_slope')}*min({x}, 0)",
    nn.PReLU: lambda m, x: f"max({x}, 0) + {_parameter(m, 'weight')}*min({x}, 0)",
    nn.ELU: lambda m, x: _elu(x, _parameter(m, "alpha")),
    nn.CELU: lambda m, x: _elu(x, _parameter(m, "alpha"), _parameter(m, "alpha")),
    nn.SELU: lambda _, x: f"1.0507009873554805*({_elu(x, '1.6732632423543772')})",
    nn.SiLU: lambda _, x: f"{x}*{_sigmoid(x)}",
    nn.Softplus: _scaled_softplus,
    nn.Mish: lambda _, x: f"{x}*tanh({_softplus(x)})",
    nn.Hardsigmoid: lambda _, x: _hard_sigmoid(x),
    nn.Hardswish: lambda _, x: f"{x}*{_hard_sigmoid(x)}",
    nn.Tanhshrink: lambda _, x: f"{x} - tanh({x})",
    nn.GELU: _gelu,
}


def activation_expression(activation: nn.Module, x: str) -> str:
    """σ(x), for an ``x`` that needs no brackets. Raises NotImplementedError without a form."""
    if is_inert(activation):
        return x
    if callable(getattr(activation, "spice", None)):
        return f"({own_expression(activation, x)})"
    if type(activation) in _FORMS:
        return f"({_FORMS[type(activation)](activation, x)})"
    if isinstance(activation, nn.Sequential) and type(activation).__module__.startswith("torch"):
        for part in activation:
            x = activation_expression(part, x)
        return x
    raise NotImplementedError(
        f"the activation {type(activation).__name__} has no SPICE form; give it a method "
        "spice(self, x) that returns an ngspice expression"
    )


def own_expression(owner: Any, *nodes: str, method: str = "spice") -> str:
    """What a law or an activation says of itself, if ngspice can read its numbers."""
    text = str(getattr(owner, method)(*nodes))
    if found := _NO_NUMBER.search(text):
        raise NotImplementedError(
            f"{type(owner).__name__}.{method} wrote {found[0]!r}, which ngspice cannot read; write "
            "each parameter as a finite float(value), and leave out a bound that is infinite"
        )
    return text


def converter_expression(converter: Converter, x: str) -> str:
    step = _literal(converter.step)
    return f"{step}*min(max(floor({x}/{step} + 0.5), {-converter.top}), {converter.top})"
