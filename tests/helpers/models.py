"""Settings at which each model compiles and trains in a moment."""

GRIDS = (((0, 1, 2), (5, 4, 3)),)
SMALL = {
    "dilated_eff_caps": {"filters": (4, 4), "dropout": 0.0, "routing_rounds": 2},
    "eff_caps": {"filters": (4, 4), "dropout": 0.0, "routing_rounds": 1},
    "armband_caps": {"filters": (8, 8), "dropout": 0.0, "routing_rounds": 1, "nudged_share": 0.0},
    "capsnet": {"filters": 4, "decoder": (4,), "routing_rounds": 1},
    "dilated_lstm": {"layers": 2, "units": 8, "order": 1, "filters": (8,), "dense": (16,)},
    "hybrid": {"layers": 1, "units": 8, "filters": (8, 8), "kernel": 3, "pool_ms": 2.0},
    "lstm": {"layers": 2, "units": 8},
    "cnn": {"filters": (4, 4), "dense": (16,)},
    "mlp": {"dense": (16,)},
    "capsnet_3d": {"filters": (4, 4), "dropout": 0.0, "routing_rounds": 1, "grids": GRIDS},
    "cnn_3d": {"filters": (4, 8), "kernel_ms": 3.0, "dense": (16,)},
    "emgcaps": {"filters": 4, "primary_capsules": 1, "decoder": (4,), "routing_rounds": 1},
    "fcn": {"features": "ls4", "dense": (16,)},
    "cnn_1d": {"features": "kmrms", "filters": 4, "dense": (16,)},
    "fficaps": {"features": "rms", "filters": 8, "primary_capsules": 1, "routing_rounds": 1},
    "caps": {"features": "rms", "filters": 8, "primary_capsules": 2, "routing_rounds": 1},
    "tdacaps": {"filters": 8, "primary_capsules": 1, "routing_rounds": 1},
    "map_cnn": {"features": "rms", "inputs": "signal", "filters": 4, "dense": (16,)},
}
