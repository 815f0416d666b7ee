"""The five models in PyTorch, on capsjax's weights. They share no arithmetic with it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


class Style(NamedTuple):
    """The choices that decide PyTorch's speed. The benchmark takes the fastest of each."""

    channels_last: bool = True
    votes: bool = True  # whether routing builds them
    compiled: bool = False


class Twin:
    """A paper's model in PyTorch, with its training `loss` and its `weights` by capsjax's names.

    `model` has the settings, and `variables` has arrays by their paths, such as "params/conv/bias".
    """

    def __init__(self, name: str, model: Any, variables: Any, style: Style) -> None:
        self.model, self.style, self.forward = model, style, _FORWARD[name]
        if style.compiled:
            self.forward = torch.compile(self.forward, fullgraph=True, dynamic=False)
        self.lstms: dict[str, torch.nn.LSTM] = {}
        fitted, flat = (
            {p.removeprefix(root): leaf for p, leaf in variables.items() if p.startswith(root)}
            for root in ("fitted/statistics/", "params/")
        )
        self.fitted = {field: torch.tensor(np.asarray(value)) for field, value in fitted.items()}
        self.weights = {
            path: self.arranged(path, leaf).requires_grad_() for path, leaf in flat.items()
        }
        self.running = {
            path.removesuffix("/scale"): (torch.zeros(len(leaf)), torch.ones(len(leaf)))
            for path, leaf in flat.items()
            if path.endswith("/scale")
        }
        for layer in (path.split("/")[0] for path in flat if path.endswith("/recurrent")):
            self._adopt_lstm(layer)

    def arranged(self, path: str, leaf: Any) -> Tensor:
        """One of capsjax's parameters, or its gradient, in PyTorch's order of axes."""
        value = torch.tensor(np.asarray(leaf))
        if path == "capsules/weights":  # (outputs, dim, input_dim, inputs)
            return value.permute((3, 2, 0, 1) if self.style.votes else (0, 3, 2, 1)).contiguous()
        if not path.endswith(("kernel", "recurrent")):
            return value
        value = value.permute(-1, -2, *range(value.ndim - 2)).contiguous()
        # Along one axis, a convolution of height one can have its channels last too.
        return self._laid_out(value[:, :, None] if value.ndim == 3 else value)

    def loss(self, windows: Tensor, labels: Tensor) -> Tensor:
        # `torch.compile` refuses PyTorch's LSTM, which is a single native kernel already.
        return self.forward(self, self._recurred(windows) if self.lstms else windows, labels)

    def conv(
        self, x: Tensor, name: str, stride: Any = 1, dilation: Any = 1, same: bool = False
    ) -> Tensor:
        kernel, bias = self.weights[f"{name}/kernel"], self.weights[f"{name}/bias"]
        steps = dilation if isinstance(dilation, tuple) else (dilation,) * (x.ndim - 2)
        reach = [(kernel.shape[2 + axis] - 1) * step * same for axis, step in enumerate(steps)]
        if any(span % 2 for span in reach):
            x = F.pad(x, [end for span in reach[::-1] for end in (0, span % 2)])
        convolve = F.conv2d if x.ndim == 4 else F.conv3d
        return convolve(self._laid_out(x), kernel, bias, stride, [r // 2 for r in reach], steps)

    def dense(self, x: Tensor, name: str, hidden: int) -> Tensor:
        for layer in (*(f"dense_{depth + 1}" for depth in range(hidden)), "output"):
            x = F.linear(
                x, *(self.weights[f"{name}/{layer}/{part}"] for part in ("kernel", "bias"))
            )
            x = x if layer == "output" else F.relu_(x)
        return x

    def norm(self, x: Tensor, name: str) -> Tensor:
        scale, bias = self.weights[f"{name}/scale"], self.weights[f"{name}/bias"]
        return F.batch_norm(x, *self.running[name], scale, bias, training=True)

    def classes(self, primary: Tensor, squash: Callable[[Tensor], Tensor]) -> Tensor:
        """Routing by agreement, to (outputs, batch, dim)."""
        weights, batch = self.weights["capsules/weights"], len(primary)
        if self.style.votes:
            votes = torch.einsum("bid,idje->jbie", primary, weights).contiguous()
            outputs = squash(votes.sum(dim=2) / len(votes))
            output_sum = outputs
            for _ in range(1, self.model.routing_rounds):
                couplings = (output_sum[:, :, None] @ votes.mT).softmax(dim=0)
                outputs = squash((couplings @ votes)[:, :, 0])
                output_sum = output_sum + outputs
            return outputs
        flat = weights.flatten(1, 2)
        outputs = squash(primary.flatten(1) @ flat / len(flat))
        output_sum = outputs
        for _ in range(1, self.model.routing_rounds):
            logits = ((output_sum @ flat.mT).view(-1, *primary.shape) * primary).sum(dim=-1)
            weighted = logits.softmax(dim=0)[..., None] * primary
            outputs = squash(weighted.view(len(flat), batch, -1) @ flat)
            output_sum = output_sum + outputs
        return outputs

    def in_range(self, features: Tensor) -> Tensor:
        low, high = self.fitted["low"], self.fitted["high"]
        return (features.view(-1, *low.shape) - low) / (high - low)

    def _recurred(self, windows: Tensor) -> Tensor:
        x, stride = windows.transpose(0, 1), 2**self.model.order
        for depth in range(self.model.layers):
            x = x[(len(x) - 1) % stride :: stride] if depth else x
            x, _ = self.lstms[f"lstm_{depth + 1}"](x.contiguous())
        return x

    def _laid_out(self, x: Tensor) -> Tensor:
        formats = {4: torch.channels_last, 5: torch.channels_last_3d}
        last = self.style.channels_last and x.ndim in formats
        return x.contiguous(memory_format=formats[x.ndim] if last else torch.contiguous_format)

    def _adopt_lstm(self, layer: str) -> None:
        """Moves a layer's weights into PyTorch's LSTM, whose second bias stays at zero."""
        gates, inputs = self.weights[f"{layer}/kernel"].shape
        lstm = self.lstms[layer] = torch.nn.LSTM(inputs, gates // 4)
        lstm.get_parameter("bias_hh_l0").requires_grad_(False).zero_()
        names = {"kernel": "weight_ih_l0", "recurrent": "weight_hh_l0", "bias": "bias_ih_l0"}
        for ours, theirs in names.items():
            lstm.get_parameter(theirs).data.copy_(self.weights[f"{layer}/{ours}"])
            self.weights[f"{layer}/{ours}"] = lstm.get_parameter(theirs)


def _squash(vectors: Tensor) -> Tensor:
    r = vectors.norm(dim=-1, keepdim=True)
    return vectors * (r / (1 + r * r))


def _e_squash(vectors: Tensor) -> Tensor:
    r = vectors.norm(dim=-1, keepdim=True).clamp_min(1e-9)
    return vectors * (-torch.expm1(-r * r) / r)


def _capsules(x: Tensor, dim: int) -> Tensor:
    return x.movedim(1, -1).reshape(len(x), -1, dim)


def _margin(capsules: Tensor, labels: Tensor) -> Tensor:
    lengths = capsules.norm(dim=-1).T
    present = F.one_hot(labels, lengths.shape[1]).bool()
    errors = torch.where(present, F.relu(0.9 - lengths) ** 2, F.relu(lengths - 0.1) ** 2 / 2)
    return errors.sum(dim=1).mean()


def _blocks(twin: Twin, x: Tensor, dilations: list[Any], labels: Tensor) -> Tensor:
    for depth, dilation in enumerate(dilations):
        x = twin.conv(x, f"block_{depth + 1}/conv", dilation=dilation, same=depth > 0)
        x = F.relu_(twin.norm(F.dropout(x, twin.model.dropout), f"block_{depth + 1}/norm"))
    primary = _squash(_capsules(twin.conv(x, "primary", stride=2), twin.model.primary_dim))
    return _margin(twin.classes(primary, _squash), labels)


def _dilated_eff_caps(twin: Twin, windows: Tensor, labels: Tensor) -> Tensor:
    return _blocks(twin, windows[:, None], [2**d for d in range(len(twin.model.filters))], labels)


def _capsnet_3d(twin: Twin, windows: Tensor, labels: Tensor) -> Tensor:
    model, (batch, time, channels) = twin.model, windows.shape
    if (pool := round(model.pool_ms * model.rate / 1000)) > 1:
        windows = windows[:, time % pool :].view(batch, -1, pool, channels).mean(dim=2)
    x = windows[..., torch.tensor(model.grids)].movedim(2, 1)
    return _blocks(twin, x, [(dilation, 1, 1) for dilation in model.dilations], labels)


def _dilated_lstm(twin: Twin, sequence: Tensor, labels: Tensor) -> Tensor:
    """The hybrid's loss, from its last LSTM layer's output."""
    model, x = twin.model, sequence.permute(1, 2, 0)[:, :, None]
    for block in (f"block_{depth + 1}" for depth in range(len(model.filters))):
        x = twin.norm(twin.conv(x, f"{block}/conv", same=True), f"{block}/norm")
        x = F.prelu(x, twin.weights[f"{block}/slope"])
    return F.cross_entropy(twin.dense(x.mean(dim=(2, 3)), "head", len(model.dense)), labels)


def _emgcaps(twin: Twin, rows: Tensor, labels: Tensor) -> Tensor:
    """EMGCaps' loss, on rows of features that were computed before training, as in capsjax."""
    model, features = twin.model, twin.in_range(rows).flatten(1)
    x = F.relu(twin.conv(twin.norm(features, "input_norm")[:, None, None], "conv")).movedim(1, -1)
    x = twin.norm(x.flatten(1), "conv_norm").view(x.shape).movedim(-1, 1)
    primary = _squash(_capsules(twin.conv(x, "primary", stride=2), model.primary_dim))
    primary = twin.norm(primary.flatten(1), "primary_norm").view(primary.shape)
    capsules = twin.classes(primary, _squash)
    masked = (capsules * F.one_hot(labels, model.classes).T[..., None]).transpose(0, 1)
    reconstruction = twin.dense(masked.flatten(1), "decoder", len(model.decoder)).sigmoid()
    error = F.mse_loss(reconstruction, features, reduction="sum") / len(labels)
    return model.margin_weight * _margin(capsules, labels) + (1 - model.margin_weight) * error


def _fficaps_features(x: Tensor, rate: float) -> Tensor:
    """Computes the 14 features, from (batch, channels, time) to (batch, 14, channels)."""
    size, steps = x.abs(), x.diff()
    magnitudes = torch.fft.rfft(x, norm="ortho").abs()
    power, hz = magnitudes**2, torch.fft.rfftfreq(x.shape[-1], 1 / rate, device=x.device)
    shares = power / power.sum(dim=-1, keepdim=True)
    centre = shares @ hz
    values = (
        size.mean(dim=-1),
        (x[..., 1:] * x[..., :-1] < 0).mean(dim=-1, dtype=x.dtype),
        (steps[..., 1:] * steps[..., :-1] <= 0).mean(dim=-1, dtype=x.dtype),
        steps.abs().mean(dim=-1),
        (x * x).mean(dim=-1).sqrt(),
        x.var(dim=-1, correction=0),
        (steps * steps).mean(dim=-1).sqrt(),
        (size + 1e-6).log().mean(dim=-1).exp(),
        (steps.abs() > 0.1).mean(dim=-1, dtype=x.dtype),
        centre,
        hz[(shares.cumsum(dim=-1) < 0.5).sum(dim=-1)],
        hz[power.argmax(dim=-1)],
        (shares * (hz - centre[..., None]) ** 2).sum(dim=-1).sqrt(),
        magnitudes.mean(dim=-1),
    )
    return torch.stack(values, dim=1)


def _fficaps(twin: Twin, windows: Tensor, labels: Tensor) -> Tensor:
    """FFiCAPS' loss, for the paper's window of 300 samples only."""

    def to_7x7(picture: Tensor, name: str) -> Tensor:
        low, high = (end.view(-1, 1, 1, 1) for end in picture.flatten(1).aminmax(dim=1))
        return F.relu_(twin.conv(((picture - low) / (high - low) - 0.5).movedim(-1, 1), name, 2))

    def layer(name: str, *maps: Tensor) -> Tensor:
        return F.relu_(twin.conv(torch.cat(maps, dim=1) if maps[1:] else maps[0], name, same=True))

    scored = ((windows - twin.fitted["mean"]) * twin.fitted["gain"]).mT.contiguous()
    features = twin.in_range(_fficaps_features(scored, twin.model.rate)).clamp_min(0)
    roots = F.pad(features.sqrt(), (0, 0, 1, 0), value=1)
    outer, folded = (
        (roots[:, :, None] * roots[:, None] / 2).sigmoid(),
        windows.unflatten(1, (15, 20)),
    )
    x = layer("fuse", to_7x7(outer, "feature_conv"), to_7x7(folded, "signal_conv"))
    x = layer("bottleneck", x, layer("conv_3", x), layer("conv_5", x))
    primary = _e_squash(_capsules(twin.conv(x, "primary", stride=2), twin.model.primary_dim))
    return _margin(twin.classes(primary, _e_squash), labels)


_FORWARD: dict[str, Callable[[Twin, Tensor, Tensor], Tensor]] = {
    "dilated_eff_caps": _dilated_eff_caps,
    "dilated_lstm": _dilated_lstm,
    "emgcaps": _emgcaps,
    "fficaps": _fficaps,
    "capsnet_3d": _capsnet_3d,
}


def trainer(
    twin: Twin, train: Any, window: int, batch: int, precision: str = "float32"
) -> Callable[[int], None]:
    """A function that takes so many whole steps: gather, forward, backward and Adam."""
    windows = torch.tensor(train.signal).unfold(0, window, 1).mT
    starts, labels = torch.tensor(train.starts).long(), torch.tensor(train.labels).long()
    optimiser = torch.optim.Adam(twin.weights.values(), fused=True)

    def run(steps: int) -> None:
        for _ in range(steps):
            rows = torch.randint(len(starts), (batch,), device=starts.device)
            optimiser.zero_grad()
            with torch.autocast(starts.device.type, torch.bfloat16, precision == "bfloat16"):
                loss = twin.loss(windows[starts[rows]], labels[rows])
            loss.backward()
            optimiser.step()
        if starts.is_cuda:
            torch.cuda.synchronize()

    return run
