"""The null models, by name."""

import importlib

from switchingflow.errors import UserError
from switchingflow.models.base import NullModel

BUILT_IN = {
    "switchingflow": "switchingflow.models.flow.model:SwitchingFlow",
    "tribeflow": "switchingflow.models.tribeflow:TribeFlow",
    "ngram": "switchingflow.models.ngram:Ngram",
    "hmm": "switchingflow.models.hmm:Hmm",
    "rnn": "switchingflow.models.neural.recurrent:Rnn",
    "lstm": "switchingflow.models.neural.recurrent:Lstm",
    "skipgram": "switchingflow.models.neural.skipgram:Skipgram",
    "bag": "switchingflow.models.baselines:Bag",
    "hmm-viterbi": "switchingflow.models.baselines:HmmViterbi",
    "popular": "switchingflow.models.baselines:Popular",
}


def model_class(name: str) -> type[NullModel]:
    """A built-in model, or a user's own given as package.module:Class."""
    path = BUILT_IN.get(name, name)
    module, _, attribute = path.partition(":") if ":" in path else path.rpartition(".")
    if not module:
        raise UserError(f"unknown model {name!r}; choose from {', '.join(BUILT_IN)}, or give package.module:Class")
    try:
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        if name in BUILT_IN:
            raise UserError(f"model {name!r} needs PyTorch: install the torch extra, pip install '.[torch]'") from error
        raise UserError(f"cannot import model {name!r}: {error}") from error
    if not (isinstance(found, type) and issubclass(found, NullModel)):
        raise UserError(f"model {name!r} is not a subclass of switchingflow.NullModel")
    return found
