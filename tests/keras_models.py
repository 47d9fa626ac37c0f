"""memDCCP in real Keras, version 2 or 3, with random weights."""

import numpy as np


def keras_memdccp(keras, size=(100, 50), filters=24, **lstm):
    layers = keras.layers
    convolutions = [(filters, 5, 2), (36, 5, 2), (48, 5, 2), (64, 3, 1), (64, 3, 1)]
    model = keras.Sequential(
        [
            keras.Input((3, *size, 3)),
            layers.BatchNormalization(epsilon=0.001),
            *(layers.Conv3D(n, kernel, stride, "same", activation="relu") for n, kernel, stride in convolutions),
            layers.Reshape((1, 13, 64, 7)),
            *(layers.ConvLSTM2D(8, 5, padding="same", return_sequences=True, **lstm) for _ in range(4)),
            layers.Flatten(),
            layers.Dense(50, activation="relu"),
            layers.Dense(10, activation="relu"),
            layers.Dense(2),
        ],
        name="theirs",
    )
    # Keras' own starting weights let the signal die, and any two networks would then agree.
    rng = np.random.default_rng(0)
    weights = [
        rng.normal(0, 2.2 / np.sqrt(w[..., 0].size) if w.ndim > 1 else 0.1, w.shape) for w in model.get_weights()
    ]
    weights[0], weights[3] = 1 + weights[0], 1 + weights[3]
    model.set_weights([*weights[:-2], weights[-2] / 4, weights[-1]])
    return model
