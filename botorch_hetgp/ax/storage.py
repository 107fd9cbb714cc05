"""Teach Ax's JSON storage this package's classes. `docs/formats.md` describes the entries."""

from dataclasses import replace
from typing import Any

from ax.adapter.registry import Generators
from ax.generation_strategy.generation_node import GenerationNode
from ax.storage.botorch_modular_registry import register_acquisition, register_model
from ax.storage.json_store.decoder import generation_node_from_json
from ax.storage.json_store.encoders import generation_node_to_dict, generation_strategy_to_dict
from ax.storage.json_store.registry import (
    CORE_CLASS_DECODER_REGISTRY,
    CORE_DECODER_REGISTRY,
    CORE_ENCODER_REGISTRY,
)
from ax.storage.transform_registry import register_transform

from botorch_hetgp.ax.acquisition import HetGPAcquisition
from botorch_hetgp.ax.choices import ChoiceToIndex
from botorch_hetgp.ax.generator import HetGPGenerators
from botorch_hetgp.ax.nodes import BatchingStrategy, HetGPNode
from botorch_hetgp.models.hetgp import HetGP
from botorch_hetgp.models.homgp import HomGP
from botorch_hetgp.models.stochastic_kriging import StochasticKriging
from botorch_hetgp.models.student import HetTP, HomTP

VERSION = 2


def _encode_node(node: HetGPNode) -> dict[str, Any]:
    return generation_node_to_dict(node) | {"version": VERSION, "replicates": node.replicates}


def _decode_node(entry: dict[str, Any]) -> GenerationNode:
    version, replicates = entry.pop("version"), entry.pop("replicates")
    if version > VERSION:
        raise ValueError(
            f"The saved generation strategy has format version {version}, which is newer than "
            f"this release reads ({VERSION}). Upgrade botorch-hetgp."
        )
    previous = entry.get("previous_node_name")
    plain = generation_node_from_json(entry)
    # Snapshots of version 1 name Ax's own generator.
    specs = [
        replace(spec, generator_enum=HetGPGenerators.RECOMMENDING)
        if spec.generator_enum is Generators.BOTORCH_MODULAR
        else spec
        for spec in plain.generator_specs
    ]
    return HetGPNode(
        name=plain.name,
        generator_specs=specs,
        transition_criteria=plain.transition_criteria,
        pausing_criteria=plain.pausing_criteria,
        should_deduplicate=plain.should_deduplicate,
        previous_node_name=previous,
        replicates=replicates,
    )


def register() -> None:
    """Without this, saving a `Client` fails and leaves an empty file."""
    for model in (HetGP, HomGP, HetTP, HomTP, StochasticKriging):
        register_model(model)
    register_transform(ChoiceToIndex)
    register_acquisition(HetGPAcquisition)
    CORE_DECODER_REGISTRY[HetGPGenerators.__name__] = HetGPGenerators
    CORE_ENCODER_REGISTRY[HetGPNode] = _encode_node
    CORE_ENCODER_REGISTRY[BatchingStrategy] = lambda strategy: (
        generation_strategy_to_dict(strategy) | {"__type": "GenerationStrategy"}
    )
    CORE_CLASS_DECODER_REGISTRY[HetGPNode.__name__] = _decode_node
