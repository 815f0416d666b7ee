"""Refuses a member that its recipe cannot train, before anything is compiled."""

from capsjax.arguments import asked_for
from capsjax.errors import InputError
from capsjax.training.encoding import require_whole_movements
from capsjax.training.members import Member
from capsjax.training.recipe import AS_FUNCTION, Recipe


def check_member(recipe: Recipe, member: Member) -> None:
    name, train = member.name, member.train
    if member.steps < 1 or train.count < 1:
        raise InputError(f"{name} needs at least one step and one window to train on.")
    if recipe.task.needs_targets and train.targets is None:
        raise InputError(f"{name}'s windows have no targets; give them to Windows.of.")
    if train.augmentation and recipe.model.feature_stage:
        raise InputError(f"{name} fits its features first, so cannot train on patches.")
    if train.lengths is not None:
        require_whole_movements(recipe.model)
    columns = {"subjects": train.subjects, "sessions": train.sessions}
    for asked, column in asked_for(type(recipe.model).training_loss, **columns).items():
        if column is None:
            raise InputError(
                f"The loss asks for {asked}, which {name}'s windows lack; give them to Windows.of."
            )
    if recipe.has_own_rate and member.learning_rate != Member.learning_rate:
        raise InputError(
            f"A finished optimiser would ignore {name}'s learning_rate; {AS_FUNCTION}."
        )
    if recipe.patience and member.validation is None:
        raise InputError(f"{name} needs validation windows in order to stop early.")
