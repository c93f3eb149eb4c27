"""The checkpoint format, and the check that a ``state_dict`` fits before any of it is loaded.

Beside its buffers, every memristive module stores a description under ``_extra_state``: UTF-8 JSON
in a uint8 tensor, so that a ``state_dict`` holds tensors only. docs/checkpoints.md lists its keys.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from torchmem import _checks
from torchmem.circuit.neurons import as_function
from torchmem.errors import CheckpointError
from torchmem.memristors import Memristor
from torchmem.memristors.kinds import kind_of
from torchmem.memristors.pulsed import stored_fit
from torchmem.memristors.tabulated import other_fits
from torchmem.nn.state.settings import Configurable, Settings
from torchmem.nn.state.undo import AllOrNothing

FORMAT = 3
_KEY = "_extra_state"
_LAW_SAMPLES = 33


class Checkpointed(Configurable):
    """A module that describes itself in its ``state_dict``, and refuses one that does not fit."""

    def _description(self) -> dict[str, Any]:
        return {"format": FORMAT, "settings": asdict(self._settings)}

    def _restored(self, description: dict[str, Any]) -> dict[str, Any]:
        """The attributes that loading will set. Raises CheckpointError if it describes another."""
        return {"_settings": Settings.from_dict(description["settings"])}

    def _optional_buffers(self, description: dict[str, Any]) -> dict[str, Tensor | None]:
        """Blanks for the buffers that a module so described has, and None for those it lacks."""
        return {}

    def get_extra_state(self) -> Tensor:
        text = json.dumps(self._description()).encode()
        return torch.frombuffer(bytearray(text), dtype=torch.uint8).clone()

    def set_extra_state(self, state: Tensor) -> None:
        for name, value in self._restored(_decode(state)).items():
            setattr(self, name, value)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        check_fit(self, state_dict, prefix, *args)
        super()._load_from_state_dict(state_dict, prefix, *args)


def _decode(state: Tensor) -> dict[str, Any]:
    description: dict[str, Any] = json.loads(bytes(state.to(torch.uint8).tolist()))
    return description


def check_fit(
    net: nn.Module, state_dict: Mapping[str, Any], prefix: str, metadata: Any, *_: Any
) -> None:
    """Load the memristive modules of ``net`` all at once, or raise CheckpointError.

    torch loads module by module and complains at the end, so a misfit or a Ctrl-C would leave half
    a chip overwritten. So this runs first, on the outermost module.
    """
    fitting, assign = _fitting(net, state_dict, prefix), metadata.get("assign_to_params_buffers")
    with AllOrNothing(*fitting.values()):
        for start, module in fitting.items():
            description = state_dict[start + _KEY]
            blanks = module._optional_buffers(_decode(description))
            for name, buffer in (module._buffers | blanks).items():
                if buffer is not None and (value := state_dict.get(start + name)) is not None:
                    with torch.inference_mode(buffer.is_inference()), torch.no_grad():
                        buffer = value if assign else buffer.copy_(value)
                module._buffers[name] = buffer
            module.set_extra_state(description)


def _fitting(net: nn.Module, state_dict: Mapping[str, Any], prefix: str) -> dict[str, Checkpointed]:
    """The memristive modules by their prefixes, if what is under ``prefix`` fits all of ``net``."""

    def refuse(name: str, cause: str) -> CheckpointError:
        return CheckpointError(f"cannot load into {_checks.label(name.rstrip('.'))}: {cause}")

    modules = dict(net.named_modules(prefix=prefix.rstrip("."), remove_duplicate=False))
    ours = {f"{name}.".lstrip("."): m for name, m in modules.items() if isinstance(m, Checkpointed)}
    given = {key: value for key, value in state_dict.items() if key.startswith(prefix)}
    for start in ours:
        if f"{start}weight" in given:
            raise refuse(
                start,
                "the checkpoint is a digital model's; load it into that model, then convert or "
                "use Programmer.program",
            )
    if not any(f"{start}{key}" in given for start in ours for key in (_KEY, "flux")) and not any(
        key.rpartition(".")[2] == "switches" for key in given
    ):
        return {}  # nothing memristive: a partial load, which torch judges by its `strict`

    expected = net.state_dict(prefix=prefix, keep_vars=True)
    # Of weights that are tied, safetensors stores one, and loading that one loads them all.
    loaded = {id(value) for key, value in expected.items() if key in given}
    expected = {k: v for k, v in expected.items() if k in given or id(v) not in loaded}
    for start, module in ours.items():
        if f"{start}{_KEY}" not in given:
            raise refuse(start, "the checkpoint has no description of it, so it is another model's")
        try:
            description = _decode(given[f"{start}{_KEY}"])
            if description["format"] > FORMAT:
                raise CheckpointError(
                    f"the checkpoint has format version {description['format']}, and this torchmem "
                    f"reads up to {FORMAT}; upgrade torchmem"
                )
            module._restored(description)
            optional = module._optional_buffers(description)
        except CheckpointError as misfit:
            raise refuse(start, str(misfit)) from None
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise refuse(start, f"its description is damaged ({error!r})") from error
        for name, blank in optional.items():
            expected.pop(start + name, None)
            expected |= {} if blank is None else {start + name: blank}

    for key in sorted(expected.keys() ^ given.keys()):
        side = "lacks" if key in expected else "has the unknown entry"
        raise refuse(key.rpartition(".")[0], f"the checkpoint {side} {key!r}")
    for key, value in expected.items():
        owner, name = key.rpartition(".")[::2]
        if name == _KEY or not isinstance(value, Tensor):
            continue
        if (shape := getattr(given[key], "shape", None)) != value.shape:
            found = None if shape is None else tuple(shape)
            raise refuse(owner, f"{name} has shape {tuple(value.shape)}, the checkpoint's {found}")
        if f"{owner}.".lstrip(".") in ours and not given[key].isfinite().all():
            raise refuse(owner, f"the checkpoint's {name} has NaN or infinite values")
    return ours


def check_same(what: str, ours: object, theirs: object) -> None:
    if ours != theirs:
        raise CheckpointError(f"its {what} is {ours}, but the checkpoint's is {theirs}")


def describe_law(law: Memristor) -> dict[str, Any]:
    """A law is known by its values, so that renaming a class does not orphan its checkpoints."""
    shares = (torch.arange(_LAW_SAMPLES, dtype=torch.float64, device="cpu") + 0.5) / _LAW_SAMPLES
    marks = kind_of(law).fingerprint(shares)
    marks["memductances"] = law.memductance(marks["fluxes"])
    return {"name": repr(law)} | {key: values.tolist() for key, values in marks.items()}


def _matches(law: Memristor, description: dict[str, Any], rtol: float = 1e-7) -> bool:
    fluxes, values = (
        torch.tensor(description[key], dtype=torch.float64, device="cpu")
        for key in ("fluxes", "memductances")
    )
    kind = kind_of(law)
    ours, theirs = kind.fingerprint(fluxes[:0]).get("switching"), description.get("switching")
    # In format 2, a drawn cell is described as one whose thresholds are out of reach.
    if (ours is None) != (theirs is None) and not kind.drawn:
        return False
    if ours is not None and not ours.allclose(values.new_tensor(theirs), rtol=rtol, atol=0):
        return False
    return law.memductance(fluxes).allclose(values, rtol=rtol, atol=0)


def restored_law(law: Memristor, description: dict[str, Any]) -> Memristor:
    """``law``, or another fit to its measurements, under which the fluxes mean what they meant."""
    if _matches(law, description):
        return law
    name = description["name"]
    others = (other for other in other_fits(law) if _matches(other, description))
    stored = next(others, None) or stored_fit(law, name, description.get("switching"))
    if stored is None:
        hint = " (their curves or rates differ)" * (repr(law) == name)
        raise CheckpointError(f"its memristor law {law!r} is not the checkpoint's {name}{hint}")
    if not _matches(law, description, rtol=1e-3):
        _checks.warn(
            "the checkpoint was made with another fit to the same measurements, which the network "
            f"now uses so as to give the stored outputs: {stored!r}, with an upper bound of "
            f"{stored.bounds[1]:.3g} S. To use {law!r}, convert torchmem.to_digital(net) with it"
        )
    return stored


def describe_activation(activation: nn.Module) -> str:
    """Its values, or its class where parameters in the checkpoint decide the values."""
    if activation.state_dict():
        return type(activation).__name__
    x = torch.tensor([-7.0, -2.0, -0.5, 0.25, 1.5, 8.0], dtype=torch.float64, device="cpu")
    y = as_function(activation, x.dtype, x.device)(x.clone())
    return ", ".join(f"σ({a:g})={b + 0:.6g}" for a, b in zip(x.tolist(), y.tolist(), strict=True))
