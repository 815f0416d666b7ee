"""How a cohort shares the devices: as many members at once as fit, unless one is faster."""

import logging
from collections.abc import Callable
from typing import TypeVar

import jax

from capsjax.errors import InputError
from capsjax.ops.cpu.switch import chosen_implementation, implementation
from capsjax.training import cost
from capsjax.training.groups import GroupTrainer
from capsjax.training.hardware.devices import (
    DeviceLayout,
    Resources,
    free_bytes,
    is_accelerator,
    is_out_of_memory,
    plan_devices,
)
from capsjax.training.members import Member

T = TypeVar("T")

_COMPILING_SECONDS = 10.0  # roughly, for all of a layout's programs
_LEAST_STEPS_FOR_TRIAL = 2000  # in all; with fewer, a second compilation would not pay
_LESS_MEMORY = "set --config.resources.rematerialise=true or lower --config.train.batch_size"

log = logging.getLogger(__name__)


class Planner:
    """Chooses layouts for one recipe, and remembers what a trial or a lack of memory has shown."""

    def __init__(self, groups: GroupTrainer, resources: Resources, is_small: bool) -> None:
        self._groups, self._resources, self._is_small = groups, resources, is_small
        self._activation_bytes: dict[tuple, int] = {}
        self._most_at_once: DeviceLayout | None = None  # once memory has run out
        self._tried: set[bool] = set()  # whether each trial so far had a `vmap` in it
        self._is_looped = False  # whether one member at a time beat `vmap`
        self._is_native = False  # whether a lone member is faster with native convolutions

    def layout_for(self, member: Member, count: int) -> DeviceLayout:
        """Chooses how many of `count` such members train at once, and on how many devices."""
        device_layout = self.limited(self._reused(self._widest_fitting(member, count), member))
        if count * member.steps >= _LEAST_STEPS_FOR_TRIAL:
            self._hold_trial(device_layout, member)
        return self.limited(device_layout)

    def limited(self, device_layout: DeviceLayout) -> DeviceLayout:
        most = self._most_at_once or device_layout
        width = 1 if self._is_looped else min(device_layout.width, most.width)
        return DeviceLayout(min(device_layout.devices, most.devices), width)

    def retrying(
        self, device_layout: DeviceLayout, work: Callable[[DeviceLayout], T], operations: str = ""
    ) -> T:
        """Does `work` on the layout, which is halved for good each time that memory runs out.

        It runs in the implementation named by `operations`, or else in the one that won the trial.
        """
        while True:
            device_layout = self.limited(device_layout)
            is_native = self._is_native and device_layout.width == 1
            fastest = "native" if is_native else chosen_implementation()
            try:
                with implementation(operations or fastest):
                    return work(device_layout)
            except (jax.errors.JaxRuntimeError, ValueError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                if not (smaller := device_layout.halved()):
                    raise InputError(
                        f"One model does not fit in memory; {_LESS_MEMORY}."
                    ) from error
            self._most_at_once = smaller
            log.warning("Memory ran out, so %d model(s) now train at once.", smaller.size)

    def member_bytes(self, member: Member, compiled: bool) -> int:
        """A member's peak memory, by XLA's analysis if `compiled`, or else by a quick estimate."""
        held = cost.held_bytes(self._groups.programs.abstract_state(member), member.train)
        held += 2 * cost.tree_bytes((member.validation, member.test))
        if self._is_small and not compiled:  # its activations are not worth tracing
            return held
        # A step's activations depend on the shape of a batch, and not on the number of windows.
        episodes = member.train.episodes
        batch = (member.train.channels, None if episodes is None else episodes.shape[1:])
        key = (compiled, chosen_implementation(), batch)
        if key not in self._activation_bytes:
            self._activation_bytes[key] = cost.activation_bytes(
                self._groups.recipe, member.train, member.variables, compiled
            )
        return held + self._activation_bytes[key]

    def _widest_fitting(self, member: Member, count: int) -> DeviceLayout:
        """Chooses how many members train at once, and on how many devices.

        XLA is asked only where memory may be short, since that takes another compilation.
        """
        needed, free = self.member_bytes(member, compiled=False), free_bytes(self._resources)
        widest = plan_devices(count, 1, self._resources)
        if needed <= free and plan_devices(count, needed, self._resources) == widest:
            return widest
        if (needed := self.member_bytes(member, compiled=True)) > free:
            log.warning(
                "One subject needs %.1f GB and %.1f GB are free; if memory runs out, %s.",
                *(needed / 1e9, free / 1e9, _LESS_MEMORY),
            )
        return plan_devices(count, needed, self._resources)

    def _reused(self, device_layout: DeviceLayout, member: Member) -> DeviceLayout:
        """Prefers a compiled layout with idle devices, if training is shorter than compiling."""
        for compiled, seconds in self._groups.paces.items():
            has_room = compiled.width == device_layout.width and compiled.size > device_layout.size
            if has_room and seconds * member.steps < _COMPILING_SECONDS:
                return compiled
        return device_layout

    def _hold_trial(self, device_layout: DeviceLayout, member: Member) -> None:
        """Times the layout against one member at a time on each device, and keeps the faster.

        `vmap` wins where one member leaves the device idle. Alone, a member may use an
        accelerator's own convolutions, which `vmap` would turn into slow grouped ones.
        """
        chosen, loop = chosen_implementation(), DeviceLayout(device_layout.devices, 1)
        alone = "native" if chosen == "fast" and is_accelerator() else chosen
        if (device_layout, chosen) == (loop, alone) or (device_layout.width > 1) in self._tried:
            return
        self._tried.add(device_layout.width > 1)
        usual, apart = (
            self.retrying(layout, lambda fitting: self._groups.step_seconds(fitting, member), name)
            for layout, name in ((device_layout, chosen), (loop, alone))
        )
        if apart < usual:
            self._is_native, self._is_looped = alone != chosen, device_layout.width > 1
            self._tried.add(False)
        log.info(
            "A model's step takes %.3g ms with %d at once, and %.3g ms alone%s. Using the faster.",
            *(1e3 * usual, device_layout.width, 1e3 * apart),
            " with native convolutions" if alone != chosen else "",
        )
