"""Every tuned constant of a decoder, apart from its model's own.

Limits on memory, and guards against rounding, stay beside the code that needs them.
"""

import dataclasses

# The settings of CovCaps in a decoder. Its own defaults stay those that released studies ran with.
WORN = {"turns": 1, "effort_drift": 1.0}
LEAST_WINDOW = 8  # samples


@dataclasses.dataclass(frozen=True)
class Training:
    """How a decoder's network is trained. `calibrate` takes half the steps, at half the rate.

    Attributes:
        steps: The number of optimiser steps.
        batch_size: The windows in each step.
        learning_rate: AdamW's learning rate, which a cosine schedule scales.
        weight_decay: AdamW's decoupled weight decay.
        settle_batches: The batches on which batch norm's statistics are measured again after
            training; 0 keeps its running averages.
    """

    steps: int = 600
    batch_size: int = 64
    learning_rate: float = 4e-3
    weight_decay: float = 0.1
    settle_batches: int = 0


@dataclasses.dataclass(frozen=True)
class Thresholds:
    """A decoder stores these, so a default that is tuned again changes only new decoders.

    A field that is added needs its released value, or one that turns it off, in
    compat/thresholds.json.
    """

    # Electrodes that have lost contact
    missing_share: float = 0.1  # fewer missing samples than this are filled in
    rail_share: float = 0.4  # of samples at a window's extremes; a strong contraction clips fewer
    flat_share: float = 0.5  # of a window, at its start or its end
    least_flat_samples: int = 30  # an 8-bit armband at rest repeats a value for fewer
    level_percentiles: tuple[float, ...] = (2, 90)  # of windows' deviations: quiet, and busy
    silent_ratio: float = 0.25  # a range below this many quiet deviations is flat
    loud_ratio: float = 2.0  # only a range above this many busy deviations can be saturated
    lasting_share: float = 0.25  # of a recording's windows, for a fault to count throughout
    inspected_ms: float = 200.0  # the window, where there is no decoder to give one

    # Hum and sway. Chance exceeds each limit about once in 200 windows or less, and removing what
    # is not there costs next to nothing.
    prominence_limits: tuple[float, ...] = (6.0, 6.0, 12.0, 12.0, 12.0, 12.0, 4.0)  # by source
    wide_limit_ratio: float = 2.0  # to any remembered window, if the network learnt from hum
    sway_hz: float = 7.0
    wander: float = 0.01  # of a mains frequency, mostly from the error of a device's clock
    neighbours_hz: float = 25.0  # on each side of a source, which it must stand above
    hum_windows: int = 40  # on which a stream bases its report of hum
    lasting_hum_ratio: float = 2.0  # of their median prominence to the limit, for that report

    # Noisy electrodes in a stream. Powers are natural logarithms.
    patterns: int = 200  # training windows whose powers are kept
    stronger_efforts: tuple[float, ...] = (2.5, 6.0)  # times the taught effort, which is no fault
    background_percentile: float = 10  # of a channel's power, which does not grow with effort
    background_ratio: float = 3.0
    least_excess: float = 1.0  # of power, over the median channel and over the nearest pattern
    most_shared: float = 0.15  # squared correlation with any other channel
    chance_shared: float = 10.0  # over a window's samples, raises that limit for short windows
    most_cost_above: float = 1.5  # of one channel, in choosing a pattern; noise only adds power
    most_cost_below: float = 9.0
    channels_per_outlier: int = 8  # outliers are left out of a pattern's misfit
    misfit_weight: float = 5.0  # an untaught movement fits no pattern, and must not seem noisy
    sure_after: int = 5  # detections
    recovery_ratio: float = 2.0  # by which the power must fall for a channel to be sound again

    # Noisy electrodes throughout a recording
    swing_percentiles: tuple[float, ...] = (10, 90)  # of a channel's level
    least_swing_ratio: float = 2.0  # of the median channel, for the recording to tell
    steady_swing_share: float = 0.5  # of the median channel's swing
    always_loud_ratio: float = 4.0  # to the median channel's quiet level
    most_always_shared: float = 0.12

    # The linear model that decides around bad channels
    band_edges: tuple[float, ...] = (0.03, 0.2, 0.45, 1.0)
    group_channels: int = 16
    shrunk_samples: float = 2.5  # over a window's samples, gives each covariance's shrinkage
    most_shrinkage: float = 0.5  # the cap on that, for very short windows
    power_floor: float = 3e-3  # of a typical window's power
    linear_shrinkage: float = 0.5
    linear_rank: int = 64
    level_shrinkage: float = 0.05  # in place of `linear_shrinkage`, for envelopes
    centred_windows: int = 256  # to whose mean covariance features are whitened
    held_every: int = 4  # one window in so many is held out, where no repetition can be

    # Confidence. Unfamiliar windows lose some of theirs, so the softmax is sharpened to make up.
    sharpening: float = 0.4
    steepness: int = 5
    least_trust: float = 1e-3  # above 0, so that the winner stays the winner

    # A signal that is wrong as a whole
    taught_percentiles: tuple[float, ...] = (1, 95)  # of the taught levels: quiet, and loud
    wrong_level_ratio: float = 10.0  # beyond those; full effort is up to six times a light one
    quiet_channel_share: float = 0.25  # of the channels, which may stay below that level
    usual_level_ratio: float = 1.5  # to the loud level, below which a stream is sound again
    noise_windows: int = 8  # that do not overlap; 0 looks for no noise
    noise_deviations: float = 3.0  # above chance, that the channels' correlations must reach
    noise_confidence: float = 0.8  # a less sure window is noise on its own evidence
    least_taught_correlation: float = 0.2  # squared, in chance deviations, for a gesture to tell
    correlated_windows: int = 60  # of each gesture, on which its correlation is measured
    correlated_channels: int = 32  # whose pairs are compared; more would add time, and no certainty
    sure_noise_ratio: float = 3.0  # to `noise_deviations`, that a real gesture would have reached
    end_noise_ratio: float = 2.0  # to `noise_deviations`, at which sure noise ends
    noise_warning_s: float = 2.0  # of noise, before it is worth a warning
    resting_noise_ratio: float = 2.0  # to the weakest taught level; quieter noise may be rest

    # Steady decisions, in `steadiness`. They were chosen on other sessions and repetitions than
    # those that docs/results scores.
    start_hz: float = 1.0  # how often a movement begins, from rest or from none
    untaught_hz: float = 0.01  # the same for an untaught one; less makes it twitch a gesture
    release_hz: float = 0.002  # how often a movement ends, without any evidence
    evidence_s: float = 0.15  # of decisions that count as one independent window
    most_evidence_power: float = 3.0  # at long hops; with it, one window can change the gesture
    evidence_floor: float = 0.0001
    confusion_share: float = 0.25  # more would make a direct change between like gestures slow
    doubt: float = 0.3  # for a decoder that has not learnt its own, as `fit_habits` does
    doubt_percentile: float = 90
    doubt_share: float = 0.15
    doubt_bounds: tuple[float, ...] = (0.1, 2.0)  # more would ignore a tired arm's gestures
    envelope_doubt: float = 0.01  # an envelope rises through levels that are like no gesture's
    enter: float = 0.9
    leave: float = 0.2
    confidence_s: float = 2.5  # over which a held gesture's confidence is averaged

    # Effort, and which gesture is rest
    effort_s: float = 0.15  # the time constant of its smoothing
    clear_rest_ratio: float = 12.0  # as `rest_ratio`, where nothing but its power suggests rest
    rest_channel_ratio: float = 7.0  # of its power on any channel, to the quietest movement there
    most_reaction_s: float = 1.5
    onset_share: float = 0.3  # of the way from rest to a movement, in log amplitude

    # Training and tuning
    remembered_windows: int = 1500
    most_folds: int = 5
    classifier_held_share: float = 0.25  # of each class, to scale `predict_proba` on
    classifier_settle_batches: int = 20
    most_effort_gain: float = 2.5  # in amplitude, up and down
    rest_ratio: float = 3.0  # rest has at most a third of the power of the usual gesture
    tuning_share: float = 0.5  # of the steps and of the learning rate

    # Whether to adapt
    least_seconds: float = 5.0
    least_active_seconds: float = 3.0
    most_bad_share: float = 0.5  # of the channels
    least_gesture_share: float = 0.6
    least_gain: float = 0.5  # re-centring brings any recording closer, and can do a little harm
    least_gain_if_turned: float = 0.15
    least_move: float = 1.75  # below it learning gains little, and a wrong label can cost much
    most_lacking: float = 0.2  # of the gestures; with more, the others are often matched wrongly

    # Whether a recording can be believed. An untaught movement can look like a turned gesture.
    near_turn: float = 0.19  # of a ring
    far_turn_gain: float = 1.2  # divided by the root of the gestures' count, as few fit easily
    least_misfit: float = 1.5  # times the distance between repetitions; nearer is unchanged
    best_percentile: float = 25  # of the gestures' distances, which stands for the best ones
    overlap_cost: float = 1.3  # in variance, of windows that overlap by half against separate ones
    most_misfit_ratio: float = 2.0  # of the usual gesture once turned, to the best ones as they are
    stray_share: float = 0.35  # of the squared distance between gestures, for a hold to be untaught
    stray_ratio: float = 3.5  # and that many times as far as the nearest quarter of the holds are
    usual_far_share: float = 0.1  # of the gestures, which may truly move so far on a later day
    mislabelled_share: float = 0.4  # squared distance to another gesture, over that to its label
    alike_ratio: float = 1.3  # of amplitudes; if all gestures are this alike, the arm was at rest
    loud_rest_ratio: float = 1.5  # of rest to the quietest gesture, for labels to seem shifted

    # Finding turns and reversed leads
    diagonal_shrinkage: float = 0.03
    diagonal_ridge: float = 1e-4  # of a typical window's power
    steps_per_electrode: int = 4
    sign_step: float = 0.5  # electrodes, between the turns that are tried along with signs
    most_searched: int = 2**17  # turns that are tried in full, times a covariance's entries
    least_searched: int = 4  # turns of each ring
    most_aligned: int = 600  # windows, or fewer above `aligned_channels`
    aligned_channels: int = 64
    least_aligned: int = 12  # windows for each gesture
    alignment_rounds: int = 3
    refinements: int = 30  # more would fit the noise in the gestures' means
    least_windows: int = 5  # for a gesture to count as present
    template_windows: int = 40  # of each gesture, to measure a person against a template
    template_rounds: int = 2
    pretrained_windows: int = 8  # of noise for each gesture, in a pretrained decoder's memory
    least_cosine: float = 0.3  # between the covariances seen and expected, to believe a sign
    chance_agreement: float = 0.02  # what uncorrelated channels show of a squared log covariance
    most_misfit: float = 0.99  # to a template, as a share of that without any reversal

    # Matching holds to gestures, and learning from them
    kept_rest: int = 12  # windows of each rest
    space_shrinkage: float = 0.5
    repetition_weight: float = 2.0  # days differ in the directions that repetitions do, and by more
    cut_penalty: float = 6.0  # in variances of a window about its hold
    shortest_hold: int = 4  # windows
    longest_hold: int = 40  # the clustering joins a longer one's pieces
    least_gesture_windows: int = 10
    brief_share: float = 0.6  # of a gesture's windows; a shorter hold is likely a neighbour's edge
    brief_discount: float = 0.2
    least_cluster_share: float = 0.35  # of the median; less is a transition, or a stray movement
    least_separation: float = 0.15  # of the squared distance between two gestures
    contraction: float = 0.8  # new windows are less distinct than those of training
    warp_weight: float = 3.0  # against a gesture's own move
    move_ridge: float = 0.1  # of the mean squared move
    swap_candidates: int = 5  # nearest gestures that a cluster may be swapped to
    most_swaps: int = 20
    most_learnt: int = 2000  # windows
    new_weight: int = 2  # of a gesture's new windows, against its remembered ones
