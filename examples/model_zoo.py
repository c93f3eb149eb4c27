"""Tiny, untrained versions of well-known models, and the share of each that is on crossbars.

    python -m examples.model_zoo

Prints the table of docs/converting.md. It needs transformers and torchvision, but no network.
"""

import warnings

import torch
from torch import nn

import torchmem as tm

VOCABULARY = 64


def tokens():
    return torch.randint(3, VOCABULARY, (2, 6))


def gpt2():
    from transformers import GPT2Config, GPT2LMHeadModel

    sizes = {"n_embd": 16, "n_layer": 2, "n_head": 2, "n_positions": 16}
    config = GPT2Config(vocab_size=VOCABULARY, bos_token_id=1, eos_token_id=2, **sizes)
    return GPT2LMHeadModel(config), {"input_ids": tokens()}


def encoder_sizes():
    sizes = {"hidden_size": 16, "intermediate_size": 64}
    return sizes | {"num_hidden_layers": 2, "num_attention_heads": 2}


def bert():
    from transformers import BertConfig, BertForMaskedLM

    config = BertConfig(vocab_size=VOCABULARY, max_position_embeddings=16, **encoder_sizes())
    mask = (torch.arange(6) < torch.tensor([[6], [4]])).long()
    return BertForMaskedLM(config), {"input_ids": tokens(), "attention_mask": mask}


def llama():
    from transformers import LlamaConfig, LlamaForCausalLM

    config = LlamaConfig(vocab_size=VOCABULARY, num_key_value_heads=1, **encoder_sizes())
    return LlamaForCausalLM(config), {"input_ids": tokens()}


def t5():
    from transformers import T5Config, T5ForConditionalGeneration

    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 64, "num_layers": 2, "num_heads": 2}
    config = T5Config(vocab_size=VOCABULARY, decoder_start_token_id=0, **sizes)
    return T5ForConditionalGeneration(config), {
        "input_ids": tokens(),
        "decoder_input_ids": tokens(),
    }


def hugging_face_vit():
    from transformers import ViTConfig, ViTForImageClassification

    config = ViTConfig(image_size=8, patch_size=4, num_labels=10, **encoder_sizes())
    return ViTForImageClassification(config), {"pixel_values": torch.randn(2, 3, 8, 8)}


def swin():
    from torchvision.models import SwinTransformer

    model = SwinTransformer([2, 2], 8, [2, 2], [2, 2], [2, 2], num_classes=10)
    return model, torch.randn(2, 3, 16, 16)


def torchvision_vit():
    from torchvision.models import VisionTransformer

    model = VisionTransformer(8, 4, 2, 2, 16, 64, num_classes=10)
    nn.init.normal_(model.heads.head.weight, std=0.1)  # it starts at zero, and so would the output
    return model, torch.randn(2, 3, 8, 8)


def video_resnet():
    """One block of each kind that ``r3d_18`` has, narrowed."""
    from torchvision.models.video import resnet

    model = resnet.VideoResNet.__new__(resnet.VideoResNet)  # its constructor fixes the widths
    nn.Module.__init__(model)
    model.stem, model.inplanes = resnet.BasicStem(), 64
    for number, stride in enumerate((2, 1, 2, 1), 1):
        layer = model._make_layer(resnet.BasicBlock, resnet.Conv3DSimple, 4, 1, stride)
        model.add_module(f"layer{number}", layer)
    model.avgpool, model.fc = nn.AdaptiveAvgPool3d(1), nn.Linear(4, 10)
    return model, torch.randn(2, 3, 4, 16, 16)


def transformer():
    model = nn.Transformer(16, 2, 2, 2, 64, batch_first=True)
    return model, (torch.randn(2, 5, 16), torch.randn(2, 4, 16))


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(VOCABULARY, 16)
        self.lstm = nn.LSTM(16, 16, 2, batch_first=True, bidirectional=True)
        self.head = nn.Linear(32, 10)

    def forward(self, x):
        return self.head(self.lstm(self.embedding(x))[0])


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down = nn.ModuleList([self.block(3, 4), self.block(4, 8), self.block(8, 16)])
        self.up = nn.ModuleList(nn.ConvTranspose2d(2 * n, n, 2, stride=2) for n in (8, 4))
        self.merge = nn.ModuleList(self.block(2 * n, n) for n in (8, 4))
        self.head = nn.Conv2d(4, 2, 1)

    @staticmethod
    def block(inputs, outputs):
        layer = nn.Conv2d(inputs, outputs, 3, padding=1)
        return nn.Sequential(layer, nn.BatchNorm2d(outputs), nn.ReLU())

    def forward(self, x):
        skipped = [self.down[0](x)]
        for block in self.down[1:]:
            skipped.append(block(nn.functional.max_pool2d(skipped[-1], 2)))
        x = skipped.pop()
        for up, merge in zip(self.up, self.merge, strict=True):
            x = merge(torch.cat([up(x), skipped.pop()], 1))
        return self.head(x)


MODELS = {
    "GPT-2 (transformers)": gpt2,
    "BERT (transformers)": bert,
    "Llama (transformers)": llama,
    "T5 (transformers)": t5,
    "ViT (transformers)": hugging_face_vit,
    "Swin (torchvision)": swin,
    "ViT (torchvision)": torchvision_vit,
    "Video ResNet (torchvision)": video_resnet,
    "`nn.Transformer`": transformer,
    "Bidirectional LSTM": lambda: (Tagger(), tokens()),
    "U-Net": lambda: (UNet(), torch.randn(2, 3, 8, 8)),
}
"""Each builds a model and an input for it."""


def shares(model):
    """The start of the model's row: its share by default, and with everything included."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.DigitalLayerWarning)
        nets = [model.to_memristive(write=False, include=include) for include in ((), "all")]
    return " | ".join(f"{tm.summary(net).share:.0%}" for net in nets)


def main():
    print('| model | by default | with `include="all"` | error |\n|---|---|---|---|')
    for name, build in MODELS.items():
        torch.manual_seed(0)
        model, x = build()
        error = tm.compare(model, model.to_memristive(include="all", progress=False), x).error
        print(f"| {name} | {shares(model)} | {error:.0e} |")


if __name__ == "__main__":
    main()
