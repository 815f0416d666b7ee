"""The tuned constants that steer a decoder."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Thresholds:
    """A decoder stores these, so a default that is tuned again changes only new decoders.

    A field that is added needs its released value, or one that turns it off, in `older_thresholds`.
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

    # Hum and sway. Chance exceeds each limit about once in 200 windows or less, and removing what
    # is not there costs next to nothing.
    prominence_limits: tuple[float, ...] = (6.0, 6.0, 12.0, 12.0, 12.0, 12.0, 4.0)  # by source
    wide_limit_ratio: float = 2.0  # to any remembered window, if the network learnt from hum
    sway_hz: float = 7.0
    wander: float = 0.01  # of a mains frequency, mostly from the error of a device's clock
    neighbours_hz: float = 25.0  # on each side of a source, which it must stand above

    # Noisy electrodes in a stream. Powers are natural logarithms.
    patterns: int = 200  # training windows whose powers are kept
    stronger_efforts: tuple[float, ...] = (2.5, 6.0)  # times those shown, and still no fault
    background_percentile: float = 10  # of a channel's power, which does not grow with effort
    background_ratio: float = 3.0
    least_excess: float = 1.0  # of power, over the median channel and over the nearest pattern
    most_shared: float = 0.15  # squared correlation with any other channel
    chance_shared: float = 10.0  # the same, times the samples, which a short window needs
    most_cost_above: float = 1.5  # of one channel, in choosing a pattern; noise only adds power
    most_cost_below: float = 9.0
    channels_per_outlier: int = 8  # outliers are left out of a pattern's misfit
    misfit_weight: float = 5.0  # a new movement fits badly all round, and that raises the bar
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
    shrunk_samples: float = 2.5  # over a window's; so it does not depend on the live channels
    power_floor: float = 3e-3  # of a typical window's power
    linear_shrinkage: float = 0.5
    linear_rank: int = 64
    level_shrinkage: float = 0.05  # of its counterpart for envelopes

    # Confidence. The doubt of unfamiliar windows comes out of the softmax, so that is sharpened.
    sharpening: float = 0.4
    steepness: int = 5
    least_trust: float = 1e-3  # above 0, so that the winner stays the winner

    # A signal that is wrong as a whole
    taught_percentiles: tuple[float, ...] = (1, 95)  # of the taught levels: quiet, and loud
    wrong_level_ratio: float = 10.0  # beyond those; full effort is up to six times a light one
    usual_level_ratio: float = 1.5  # to the loud level, below which a stream is sound again
    noise_windows: int = 8  # that do not overlap; 0 looks for no noise
    noise_deviations: float = 3.0  # above chance, that the channels' correlations must reach
    noise_confidence: float = 0.8  # a less sure window is noise on its own evidence
    least_taught_correlation: float = 0.2  # squared, in chance deviations, for a gesture to tell

    # Steady decisions, in `steadiness`. They were chosen on other sessions and repetitions than
    # those that docs/results scores.
    start_hz: float = 1.0  # how often a movement begins, from rest or from none
    untaught_hz: float = 0.01  # how often none does; with less, it starts as a twitch of a gesture
    release_hz: float = 0.002  # how often a movement ends in each of those, were there no evidence
    evidence_s: float = 0.15  # of decisions that count as one independent window
    most_evidence_power: float = 3.0  # with which one window settles anything
    evidence_floor: float = 0.0001
    confusion_share: float = 0.25  # more would make a direct change between like gestures slow
    doubt: float = 0.3  # for a decoder that has not learnt its own, as `fit_habits` does
    doubt_percentile: float = 90
    doubt_share: float = 0.15
    doubt_bounds: tuple[float, ...] = (0.1, 2.0)  # any more, and a tired arm would go unheard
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
    far_turn_gain: float = 1.2  # over the root of the gestures, since few are easily made to fit
    least_misfit: float = 1.5  # of a repetition's; a movement that is nearer has not changed
    most_misfit_ratio: float = 2.0  # of the usual gesture once turned, to the best ones as they are
    stray_share: float = 0.35  # of the squared distance between gestures, for a hold to be untaught
    stray_ratio: float = 3.5  # and that many times as far as the nearest quarter of the holds are
    usual_far_share: float = 0.1  # of many gestures, that do move so far on a later day
    mislabelled_share: float = 0.4  # of the squared distance to its label, to another gesture
    least_effort: float = 0.12  # of a labelled movement, or the arm was at rest

    # Finding turns and reversed leads
    diagonal_shrinkage: float = 0.03
    diagonal_ridge: float = 1e-4  # of a typical window's power
    steps_per_electrode: int = 4
    alignment_rounds: int = 3
    refinements: int = 30  # more would fit the noise in the gestures' means
    least_windows: int = 5  # for a gesture to count as present
    template_windows: int = 40  # of each gesture, to measure a person against a template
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
    new_weight: int = 2  # of a gesture's new windows, against its remembered ones
