"""Real architectures at small sizes, each with a function that makes its inputs for a batch size."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode


def multiply_adds(model, inputs):
    with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        model.eval()(**inputs)
    return counter.get_total_flops() / 2


def block(inputs, outputs, **options):
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1, bias=False, **options), nn.BatchNorm2d(outputs), nn.ReLU()
    )


class UNet(nn.Module):
    def __init__(self, width=8):
        super().__init__()
        self.down, self.middle = block(3, width), block(width, 2 * width)
        self.up, self.last = nn.ConvTranspose2d(2 * width, width, 2, 2), block(2 * width, width)
        self.head = nn.Conv2d(width, 2, 1)

    def forward(self, x):
        skip = self.down(x)
        return self.head(self.last(torch.cat([skip, self.up(self.middle(F.max_pool2d(skip, 2)))], 1)))


class Excited(nn.Module):
    """Depthwise and grouped convolutions, squeeze-and-excite, GroupNorm and a residual sum."""

    def __init__(self):
        super().__init__()
        self.stem, self.grouped, self.depthwise = block(3, 16), block(16, 24, groups=4), block(24, 48, groups=24)
        self.squeeze, self.excite = nn.Linear(48, 8), nn.Linear(8, 48)
        self.back = nn.Sequential(nn.Conv2d(48, 12, 1), nn.GroupNorm(6, 12), nn.SiLU(), nn.Conv2d(12, 16, 1))
        self.head = nn.Linear(16, 3)

    def forward(self, x):
        x = self.stem(x)
        y = self.depthwise(self.grouped(x))
        gate = self.excite(self.squeeze(y.mean((2, 3))).relu()).sigmoid()
        return self.head((x + self.back(y * gate.view(-1, 48, 1, 1))).mean((2, 3)))


class OwnAttention(nn.Module):
    """As people write it, with sizes that come from its input."""

    def __init__(self, split):
        super().__init__()
        self.split, self.heads, self.embed, self.norm = split, 4, nn.Linear(5, 16), nn.LayerNorm(16)
        self.qkv, self.out = nn.Linear(16, 48), nn.Linear(16, 16)
        self.gated, self.down = nn.Linear(16, 24), nn.Linear(12, 16)

    def forward(self, x):
        x = self.embed(x)
        batch, tokens, width = x.shape
        joined, shape = self.qkv(self.norm(x)), (batch, tokens, self.heads, width // self.heads)
        if self.split:
            q, k, v = joined.split(16, dim=2)
            q, k, v = (part.view(shape).transpose(1, 2) for part in (q, k, v))
        else:
            q, k, v = joined.reshape(batch, tokens, 3, self.heads, width // self.heads).permute(2, 0, 3, 1, 4).unbind()
        mixed = (q @ k.transpose(-1, -2) * 0.5).softmax(-1) @ v
        x = x + self.out(mixed.transpose(1, 2).reshape(batch, tokens, width))
        gate, value = self.gated(x).chunk(2, -1)
        return x + self.down(F.silu(gate) * value)


def upscaler():
    """Each PReLU has one slope for all of its channels, or one for each."""
    layers = nn.Conv2d(3, 16, 3, padding=1), nn.PReLU(), nn.Conv2d(16, 64, 3, padding=1), nn.PixelShuffle(2)
    return nn.Sequential(*layers, nn.PReLU(16), nn.Conv2d(16, 12, 3, padding=1), nn.PixelShuffle(2))


def encoder(batch_first):
    layer = nn.TransformerEncoderLayer(16, 4, 32, dropout=0, batch_first=batch_first, norm_first=batch_first)
    return nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)


def padded(batch, batch_first):
    src, padding = torch.randn(batch, 6, 16), torch.arange(6) > torch.randint(2, 6, (batch, 1))
    causal = torch.ones(6, 6, dtype=torch.bool).triu(1)
    return {"src": src if batch_first else src.transpose(0, 1), "mask": causal, "src_key_padding_mask": padding}


def vision(name, **options):
    import torchvision

    return getattr(torchvision.models, name)(num_classes=10, **options)


def vision_transformer():
    model = vision(
        "VisionTransformer", image_size=32, patch_size=8, num_layers=2, num_heads=4, hidden_dim=32, mlp_dim=64
    )
    nn.init.normal_(model.heads.head.weight)
    return model


def hugging_face(kind, config, **options):
    import transformers

    return getattr(transformers, kind)(getattr(transformers, config)(initializer_range=0.2, **options))


def images(side):
    return lambda batch: {"x": torch.randn(batch, 3, side, side)}


def tokens(batch):
    return {"input_ids": torch.randint(20, (batch, 6)), "attention_mask": (torch.arange(6) < 5).long().repeat(batch, 1)}


SIZES = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4, "intermediate_size": 64}
GPT = {"vocab_size": 20, "n_embd": 32, "n_layer": 2, "n_head": 4, "bos_token_id": 0, "eos_token_id": 0}
SMALL = {
    "U-Net": (UNet, images(8)),
    "upscaler": (upscaler, lambda batch: {"input": torch.randn(batch, 3, 4 + batch % 4, 5)}),
    "excited": (Excited, images(6)),
    "attention by split": (lambda: OwnAttention(True), lambda batch: {"x": torch.randn(batch, 7, 5)}),
    "attention by unbind": (lambda: OwnAttention(False), lambda batch: {"x": torch.randn(batch, 7, 5)}),
    "encoder": (lambda: encoder(True), lambda batch: padded(batch, True)),
    "encoder, tokens first": (lambda: encoder(False), lambda batch: padded(batch, False)),
}
LARGE = {
    **{name: (lambda name=name: vision(name), images(32)) for name in ("resnet18", "mobilenet_v2", "densenet121")},
    "ViT": (vision_transformer, images(32)),
    "BERT": (lambda: hugging_face("BertForSequenceClassification", "BertConfig", vocab_size=20, **SIZES), tokens),
    "GPT-2": (lambda: hugging_face("GPT2LMHeadModel", "GPT2Config", **GPT), tokens),
    "Hugging Face's ViT": (
        lambda: hugging_face("ViTForImageClassification", "ViTConfig", image_size=16, patch_size=4, **SIZES),
        lambda batch: {"pixel_values": torch.randn(batch, 3, 16, 16)},
    ),
}
