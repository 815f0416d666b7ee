"""The cohort trainer: many members' models at once, in groups that fit in memory."""

import collections
import dataclasses
import functools
import logging
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from capsjax.ops.cpu.switch import chosen_implementation, implementation
from capsjax.training import cost, encoding, step
from capsjax.training.admission import check_member
from capsjax.training.checkpoints import Checkpoints
from capsjax.training.groups import GroupTrainer, is_finite
from capsjax.training.hardware.devices import (
    DeviceLayout,
    Resources,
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
from capsjax.training.planner import Planner
from capsjax.training.programs import Programs
from capsjax.training.recipe import Recipe

_ENCODED_AHEAD = 4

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
        self._is_small = recipe.model.has_discriminant
        self._is_trainable: bool | None = None
        self._set_up(on_features=encoding.is_encoded_ahead(recipe.model))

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
        self._planner = Planner(self._groups, self._resources, self._is_small)

    def train(self, members: Iterable[Member], count: int | None = None) -> Iterator[Outcome]:
        """Trains the members, in groups that fit in memory.

        Nothing runs until the result is iterated. Checkpoints are written while training goes on,
        and are all on disk once the iteration ends.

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
        try:
            yield from self._outcomes(members, count)
        finally:
            self.checkpoints.wait()

    def _outcomes(self, members: Iterable[Member], count: int) -> Iterator[Outcome]:
        device_layout, group, given = None, [], []
        self._groups.capacity.clear()  # an earlier call's members may have been far larger
        for member, ready in self._prepared(members):
            if not isinstance(ready, Member):
                self._monitor.skip(member.steps)
                yield Outcome.of(member, ready)
                continue
            ready = self._programs.with_whole_start(ready)
            if not self._has_parameters(ready):
                yield Outcome.of(member, self._finish_untrained(ready))
                continue
            if member.same_as:
                self.checkpoints.wait()
                if trained := self.checkpoints.load_final(member.same_as):
                    yield Outcome.of(member, self._groups.tested(ready, trained))
                    continue
            if device_layout is None:
                warn_of_a_low_peak(self._recipe.schedule, member.steps)
                device_layout = self._planner.layout_for(ready, count)
            group.append(ready)
            given.append(member)
            if len(group) == self._planner.limited(device_layout).size:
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
        member = self._ready(member)
        flops = cost.step_flops(self._recipe, member.train, member.variables)
        needed = self._planner.member_bytes(member, compiled=True)
        return CostEstimate(flops, needed, plan_devices(count, needed, self._resources))

    def fastest_layout(self, member: Member, count: int) -> DeviceLayout:
        """Chooses the layout as `train` does. For a long run, that times a few real steps.

        Args:
            member: A member of typical size.
            count: The number of such members.

        Returns:
            The layout of a group: the one in `plan`, or else one member at a time on each device.
        """
        member = self._ready(member)
        return self._planner.layout_for(member, count)

    def step_seconds(self, member: Member, device_layout: DeviceLayout | None = None) -> float:
        """Times a few real steps, after compiling them. Nothing is kept.

        Args:
            member: The member whose copies take the steps.
            device_layout: How many copies share the devices, as `fastest_layout` gives it. By
                default there is one, which is fair: `vmap` speeds some models up more than others.

        Returns:
            The seconds in which a group takes one step.
        """
        layout = device_layout or DeviceLayout(1, 1)
        member = self._ready(member)
        return layout.size * self._planner.retrying(
            layout, lambda fits: self._groups.step_seconds(fits, member)
        )

    def _ready(self, member: Member) -> Member:
        self._admit(member)
        return self._programs.with_whole_start(encoding.prepared(self._given_recipe, member))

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

    def _train_in_memory(
        self, device_layout: DeviceLayout, group: Sequence[Member]
    ) -> Iterator[Final]:
        """Trains the group, in smaller ones if memory runs out."""
        left = list(group)
        while left:
            finals = self._planner.retrying(
                device_layout, lambda fitting: self._groups.train(fitting, left[: fitting.size])
            )
            del left[: len(finals)]
            yield from finals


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
