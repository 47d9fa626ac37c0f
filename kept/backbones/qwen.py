"""Qwen2-VL and Qwen2.5-VL."""

BASE_MODEL_TYPES = ("qwen2_vl", "qwen2_5_vl")
END_OF_TURN = "<|im_end|>"
# Anchored at the language model: Qwen2.5-VL's vision tower has layers of the same names.
LANGUAGE_LINEARS = r"vlm\.model\.language_model\.layers\.\d+\.(self_attn\.[qkvo]_proj|mlp\.(gate|up|down)_proj)"
