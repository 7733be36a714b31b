"""PyG's TGN on a stream of events, alone and with the logits of TOP added to its own.

The stream is made up: a user often goes on from one item to its sequel.
"""

import argparse

import torch
from sklearn.metrics import roc_auc_score
from torch_geometric.data import TemporalData
from torch_geometric.loader import TemporalDataLoader
from torch_geometric.nn import TGNMemory
from torch_geometric.nn.models.tgn import IdentityMessage, LastAggregator

from tgp_top.nn import TOPPredictor

USERS, ITEMS, CHANNELS = 50, 100, 32


def made_up_stream(count):
    src, dst, last = torch.randint(USERS, (count,)), torch.randint(ITEMS, (count,)), {}
    for k, user in enumerate(src.tolist()):
        if user in last and torch.rand(()) < 0.7:
            dst[k] = (last[user] + 1) % ITEMS
        last[user] = int(dst[k])
    return TemporalData(src, USERS + dst, t=torch.arange(count), msg=torch.zeros(count, 1))


def run(train, test, top, epochs):
    message = IdentityMessage(1, CHANNELS, CHANNELS)
    memory = TGNMemory(USERS + ITEMS, 1, CHANNELS, CHANNELS, message, LastAggregator())
    link = torch.nn.Bilinear(CHANNELS, CHANNELS, 1)
    model = torch.nn.ModuleList([memory, link, *([top] if top else [])])
    optimizer = torch.optim.Adam(model.parameters(), 0.001)

    def step(batch):
        """The logits of a batch's events, and of as many random ones; and their labels."""
        index = torch.stack([batch.src.repeat(2), torch.cat([batch.dst, batch.neg_dst])])
        nodes, place = index.unique(return_inverse=True)
        logits = link(*memory(nodes)[0][place])[:, 0]
        if top:
            logits = logits + top(index, batch.t.repeat(2))
        memory.update_state(batch.src, batch.dst, batch.t, batch.msg)
        return logits, (torch.arange(len(logits)) < len(batch.t)).float()

    for _ in range(epochs):
        memory.reset_state()
        for batch in TemporalDataLoader(train, 200, neg_sampling_ratio=1):
            optimizer.zero_grad()
            torch.nn.functional.binary_cross_entropy_with_logits(*step(batch)).backward()
            optimizer.step()
            memory.detach()
    model.eval()
    with torch.no_grad():
        parts = [step(batch) for batch in TemporalDataLoader(test, 200, neg_sampling_ratio=1)]
    logits, labels = map(torch.cat, zip(*parts, strict=True))
    return roc_auc_score(labels, logits)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer events and epochs")
    count, epochs = (700, 1) if parser.parse_args().quick else (5000, 5)
    torch.manual_seed(0)
    train, _, test = made_up_stream(count).train_val_test_split(0, 0.2)
    top = TOPPredictor(train)
    top.append(test)  # A link sees only the events before its own time.
    print(f"TGN: AUC {run(train, test, None, epochs):.3f}")
    print(f"TGN + TOP: AUC {run(train, test, top, epochs):.3f}")
