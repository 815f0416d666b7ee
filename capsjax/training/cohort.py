"""The cohort trainer: many members' models at once, in groups that fit in memory."""

import collections
import dataclasses
import functools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from capsjax.errors import InputError
from capsjax.models.discriminants import Discriminant
from capsjax.ops.cpu.switch import chosen_implementation, implementation
from capsjax.training import cost, encoding, step
from capsjax.training.admission import check_member
from capsjax.training.checkpoints import Checkpoints
from capsjax.training.groups import GroupTrainer, is_finite
from capsjax.training.hardware.devices import (
    DeviceLayout,
    Resources,
    free_bytes,
    is_out_of_memory,
    plan_devices,
    usable_devices,
)
from capsjax.training.members import Final, Member, Outcome
from capsjax.training.monitor import Monitor
from capsjax.training.optimisers import (
    BUILT_IN_OPTIMISERS,
    BUILT_IN_SCHEDULES,
    OPTIMISERS,
    SCHEDULES,
    warn_of_a_low_peak,
)
from capsjax.training.programs import Programs
from capsjax.training.recipe import Recipe

T = TypeVar("T")

_COMPILING_SECONDS = 10.0  # roughly, for all of a layout's programs
_ENCODED_AHEAD = 4
_LEAST_STEPS_FOR_TRIAL = 2000  # in all; with fewer, a second compilation would not pay
_LESS_MEMORY = "set --config.resources.rematerialise=true or lower --config.train.batch_size"

log = logging.getLogger(__name__)


class CostEstimate(NamedTuple):
    """A step's arithmetic, a member's memory by XLA's analysis, and the grouping."""

    flops: int
    member_bytes: int
    device_layout: DeviceLayout


class Cohort:
    """Trains many members under one recipe, side by side on the available devices.

    Args:
        recipe: The model and the training settings that all members share.
        resources: The devices and memory to use; by default, all that there are.
        folder: Where to keep checkpoints, under each member's name. A member that is found there
            resumes, or is not trained again if it has finished. With None, nothing is saved.
        monitor: Receives progress and learning curves; by default, nothing is shown.

    Attributes:
        checkpoints: The reader and writer of `folder`.
    """

    def __init__(
        self,
        recipe: Recipe,
        resources: Resources | None = None,
        folder: Path | None = None,
        monitor: Monitor | None = None,
    ) -> None:
        self._resources = resources or Resources()
        if self._resources.rematerialise:
            recipe = dataclasses.replace(recipe, rematerialise=True)
        self._given_recipe = recipe
        self.checkpoints = Checkpoints(folder)
        self._monitor = monitor or Monitor()
        self._is_small = isinstance(recipe.model, Discriminant)
        self._set_up(on_features=encoding.is_encoded_ahead(recipe.model))
        if (
            self._is_small
            and encoding.loss_needs_windows(recipe.model)
            and usable_devices(self._resources)[0].platform == "cpu"
        ):
            # Its steps then hold eigendecompositions, which can deadlock on several CPU devices.
            self._resources = dataclasses.replace(self._resources, devices=1)
        self._most_at_once: DeviceLayout | None = None  # once a trial or a failure has shown it
        self._has_had_trial = False
        self._is_trainable: bool | None = None
        self._activation_bytes: dict[tuple, int] = {}

    def _set_up(self, on_features: bool) -> None:
        recipe = self._given_recipe
        if on_features:
            model = recipe.model.clone(encoded=True)
            recipe = dataclasses.replace(recipe, model=model, window=1, augment=())
        self._recipe = recipe
        is_shared = self._is_small and _is_shipped(recipe)
        self._programs = _small_programs(recipe) if is_shared else Programs(recipe, self._is_small)
        seconds = self._resources.checkpoint_seconds
        self._groups = GroupTrainer(
            recipe, self._programs, self.checkpoints, self._monitor, seconds
        )

    def train(self, members: Iterable[Member], count: int | None = None) -> Iterator[Outcome]:
        """Trains the members, in groups that fit in memory.

        Nothing runs until the result is iterated.

        Args:
            members: The models to train, each with a different name.
            count: The number of members. Given that, `members` may be a generator, and only about
                one group is held at a time.

        Yields:
            Each member's outcome, not always in the order of `members`.

        Raises:
            InputError: If a member has no steps or training windows, lacks the validation windows
                that the recipe's `patience` needs, or has windows that the model cannot read.
        """
        if count is None:
            members = list(members)
            count = len(members)
        device_layout, group, given = None, [], []
        self._groups.capacity.clear()  # an earlier call's members may have been far larger
        for member, ready in self._prepared(members):
            if not isinstance(ready, Member):
                self._monitor.skip(member.steps)
                yield Outcome.of(member, ready)
                continue
            if not self._has_parameters(ready):
                yield Outcome.of(member, self._finish_untrained(ready))
                continue
            if member.same_as and (trained := self.checkpoints.load_final(member.same_as)):
                yield Outcome.of(member, self._groups.tested(ready, trained))
                continue
            if device_layout is None:
                warn_of_a_low_peak(self._recipe.schedule, member.steps)
                device_layout = self._reused(self._choose_layout(ready, count), ready)
                self._try_a_loop(device_layout, ready, count)
            group.append(ready)
            given.append(member)
            if len(group) == self._limited(device_layout).size:
                yield from map(Outcome.of, given, self._train_in_memory(device_layout, group))
                group, given = [], []
        if device_layout and group:
            yield from map(Outcome.of, given, self._train_in_memory(device_layout, group))

    def plan(self, member: Member, count: int) -> CostEstimate:
        """Estimates what training would cost, by compiling a step without running it.

        Args:
            member: A member of typical size.
            count: The number of such members.

        Returns:
            The `flops` of one member's step, its peak memory as `member_bytes`, and the
            `device_layout` of a group.
        """
        self._admit(member)
        member = encoding.prepared(self._given_recipe, member)
        flops = cost.step_flops(self._recipe, member.train, member.variables)
        needed = self._member_bytes(member, compiled=True)
        return CostEstimate(flops, needed, plan_devices(count, needed, self._resources))

    def step_seconds(self, member: Member, device_layout: DeviceLayout | None = None) -> float:
        """Times a few real steps, after compiling them. Nothing is kept.

        Args:
            member: The member whose copies take the steps.
            device_layout: How many copies share the devices, as `plan` gives it. By default there
                is only one, which is fair: `vmap` speeds some models up more than others.

        Returns:
            The seconds in which a group takes one step.
        """
        layout = device_layout or DeviceLayout(1, 1)
        member = encoding.prepared(self._given_recipe, member)
        return layout.size * self._retrying(
            layout, lambda fits: self._groups.step_seconds(fits, member)
        )

    def _prepared(self, members: Iterable[Member]) -> Iterator[tuple[Member, Member | Final]]:
        """Yields each member with its saved result, or else with its copy that is ready to train.

        Features are computed a few members ahead, on threads, while others compile and train.
        """
        prepared = implementation(chosen_implementation())(encoding.prepared)  # in other threads
        prepare = functools.partial(prepared, self._given_recipe)
        ahead = _ENCODED_AHEAD if self._recipe is not self._given_recipe else 0
        # NumPy computes a discriminant's features on one core, where XLA would use them all.
        threads = min(len(usable_devices(self._resources)), ahead or 1) if self._is_small else 1
        waiting: collections.deque[tuple[Member, Future[Member]]] = collections.deque()
        with ThreadPoolExecutor(threads) as pool:
            for member in members:
                self._admit(member)
                if final := self.checkpoints.load_final(member.name):
                    yield member, final
                    continue
                waiting.append((member, pool.submit(prepare, member)))
                if len(waiting) > ahead:
                    first, ready = waiting.popleft()
                    yield first, ready.result()
            yield from ((member, ready.result()) for member, ready in waiting)

    def _has_parameters(self, member: Member) -> bool:
        if self._is_trainable is None:
            state = self._programs.abstract_state(member)
            self._is_trainable = bool(state.variables["params"])
        return self._is_trainable

    def _finish_untrained(self, member: Member) -> Final:
        assert member.variables is not None
        final = {
            "variables": member.variables,
            "steps": 0,
            "diverged": not is_finite(member.variables),
            "scores": None,
        }
        if member.test:
            (rows,) = encoding.cut(
                member.test, np.arange(int(member.test.count)), self._recipe.window
            )
            final["scores"] = np.asarray(step.score(self._recipe.model, member.variables, rows))
        self.checkpoints.save_final(member.name, final)
        self._monitor.skip(member.steps)
        return final

    def _admit(self, member: Member) -> None:
        """Checks the member, and turns to features if it has whole movements."""
        check_member(self._given_recipe, member)
        if member.train.lengths is not None and self._recipe is self._given_recipe:
            log.warning("Whole movements differ in length, so training_loss gets their features.")
            self._set_up(on_features=True)

    def _choose_layout(self, member: Member, count: int) -> DeviceLayout:
        """Chooses how many members train at once, and on how many devices.

        XLA is asked only where memory may be short, since that takes another compilation.
        """
        needed, free = self._member_bytes(member, compiled=False), free_bytes(self._resources)
        widest = plan_devices(count, 1, self._resources)
        if needed <= free and plan_devices(count, needed, self._resources) == widest:
            return widest
        if (needed := self._member_bytes(member, compiled=True)) > free:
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

    def _try_a_loop(self, device_layout: DeviceLayout, member: Member, count: int) -> None:
        """Times `vmap` against one member at a time on each device, and keeps the faster.

        `vmap` turns convolutions into grouped ones, which some GPUs run slowly.
        """
        is_chosen = self._has_had_trial or self._resources.subjects_per_device
        if is_chosen or device_layout.width == 1 or count * member.steps < _LEAST_STEPS_FOR_TRIAL:
            return
        self._has_had_trial, loop = True, DeviceLayout(device_layout.devices, 1)
        together, apart = (
            self._retrying(layout, lambda fitting: self._groups.step_seconds(fitting, member))
            for layout in (device_layout, loop)
        )
        if apart < together:
            self._most_at_once = loop
        log.info(
            "A model's step takes %.3g ms under vmap and %.3g ms in a loop, so %s is used.",
            *(1e3 * together, 1e3 * apart, "the loop" if apart < together else "vmap"),
        )

    def _limited(self, device_layout: DeviceLayout) -> DeviceLayout:
        most = self._most_at_once or device_layout
        return DeviceLayout(
            min(device_layout.devices, most.devices), min(device_layout.width, most.width)
        )

    def _train_in_memory(
        self, device_layout: DeviceLayout, group: Sequence[Member]
    ) -> Iterator[Final]:
        """Trains the group, in smaller ones if memory runs out."""
        left = list(group)
        while left:
            finals = self._retrying(
                device_layout, lambda fitting: self._groups.train(fitting, left[: fitting.size])
            )
            del left[: len(finals)]
            yield from finals

    def _retrying(self, device_layout: DeviceLayout, work: Callable[[DeviceLayout], T]) -> T:
        """Does `work` on the layout, which is halved for good each time that memory runs out."""
        while True:
            device_layout = self._limited(device_layout)
            try:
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

    def _member_bytes(self, member: Member, compiled: bool) -> int:
        held = cost.held_bytes(self._programs.abstract_state(member), member.train)
        held += 2 * cost.tree_bytes((member.validation, member.test))
        if self._is_small and not compiled:  # its activations are not worth tracing
            return held
        # A step's activations depend on the shape of a batch, and not on the number of windows.
        episodes = member.train.episodes
        batch = (member.train.channels, None if episodes is None else episodes.shape[1:])
        key = (compiled, chosen_implementation(), batch)
        if key not in self._activation_bytes:
            self._activation_bytes[key] = cost.activation_bytes(
                self._recipe, member.train, member.variables, compiled
            )
        return held + self._activation_bytes[key]


def _is_shipped(recipe: Recipe) -> bool:
    """Whether its names mean what they always do. A user may register a name again."""
    return (
        (recipe.optimiser, recipe.schedule, recipe.augment) == ("adamw", "cosine", ())
        and OPTIMISERS["adamw"] is BUILT_IN_OPTIMISERS["adamw"]
        and SCHEDULES["cosine"] is BUILT_IN_SCHEDULES["cosine"]
    )


@functools.lru_cache(4)
def _small_programs(recipe: Recipe) -> Programs:
    """Lets a process fit or calibrate one decoder after another without compiling again."""
    return Programs(recipe, is_small=True)
