# The public names, in groups. `__all__` keeps this order.
# ruff: noqa: I001

# Rules
from .rules.stdp import PairSTDP as PairSTDP
from .rules.stdp import TripletSTDP as TripletSTDP
from .rules.stdp import InhibitorySTDP as InhibitorySTDP
from .rules.voltage import Clopath as Clopath
from .rules.veto import MeissnerBernard as MeissnerBernard
from .rules.calcium import GraupnerBrunel as GraupnerBrunel
from .rules.calcium import DeperroisGraupner as DeperroisGraupner
from .rules.rate import BCM as BCM
from .rules.rate import Oja as Oja
from .rules.differential import DifferentialHebb as DifferentialHebb
from .rules.plateau import BTSP as BTSP
from .rules.burst import BurstDependent as BurstDependent
from .rules.prediction import UrbanczikSenn as UrbanczikSenn
from .rules.consolidation import Consolidation as Consolidation
from .rules.eprop import EProp as EProp
from .rules.expression import Costa as Costa
from .rules.nmda_calcium import Shouval as Shouval
from .rules.tagging import LuboeinskiTetzlaff as LuboeinskiTetzlaff
from .rules.polynomial import PolynomialSTDP as PolynomialSTDP
from .rules.polynomial import PolynomialRate as PolynomialRate

# Stages to chain after a rule
from .core.rule import chain as chain
from .rules.bounds import Clip as Clip
from .rules.bounds import SoftBounds as SoftBounds
from .rules.bounds import PowerLaw as PowerLaw
from .rules.homeostasis import Decay as Decay
from .rules.homeostasis import Normalise as Normalise
from .rules.modulation import Modulate as Modulate
from .rules.modulation import Gate as Gate
from .rules.rewiring import Rewire as Rewire

# Protocols on one synapse
from .protocols.induce import induce as induce
from .protocols.protocol import Protocol as Protocol
from .protocols.standard import pairing as pairing
from .protocols.induce import History as History
from .protocols.standard import bursts as bursts
from .protocols.standard import poisson_trains as poisson_trains
from .protocols.standard import quadruplets as quadruplets
from .protocols.standard import theta_burst as theta_burst
from .protocols.standard import triplets as triplets
from .protocols.standard import voltage_clamp as voltage_clamp
from .protocols.standard import voltage_trace as voltage_trace

# Theory
from .theory.changes import drift as drift
from .theory.changes import Drift as Drift

# Networks
from .engines.network import Network as Network
from .network.projection import Projection as Projection
from .network.connect import Connect as Connect
from .network.connectivity import Dense as Dense
from .network.connectivity import Sparse as Sparse
from .network.connectivity import FanIn as FanIn
from .core.layout import per_source as per_source
from .core.layout import per_target as per_target

# Neurons
from .neurons.current import AdaptiveLIF as AdaptiveLIF
from .neurons.current import CurrentLIF as CurrentLIF
from .neurons.equations import PointNeuron as PointNeuron
from .neurons.hodgkin_huxley import HodgkinHuxley as HodgkinHuxley
from .neurons.receptors import Receptor as Receptor
from .neurons.with_receptors import WithReceptors as WithReceptors
from .neurons.conductance import ConductanceLIF as ConductanceLIF
from .neurons.adex import AdEx as AdEx
from .neurons.izhikevich import Izhikevich as Izhikevich
from .neurons.dendrite import DendriticCell as DendriticCell
from .neurons.two_compartment import TwoCompartment as TwoCompartment
from .neurons.passive import Compartment as Compartment
from .neurons.linear import LinearPoisson as LinearPoisson
from .neurons.linear import LinearRate as LinearRate

# Inputs
from .neurons.sources import Poisson as Poisson
from .neurons.sources import SpikeTimes as SpikeTimes
from .neurons.waveforms import Clamp as Clamp
from .neurons.waveforms import Schedule as Schedule
from .neurons.waveforms import Pulse as Pulse
from .neurons.waveforms import Samples as Samples

# Running and recording
from .engines.simulate import simulate as simulate
from .engines.result import Run as Run
from .network.environment import Environment as Environment
from .network.environment import Trial as Trial
from .network.record import Probe as Probe
from .network.record import SpikeLog as SpikeLog
from .network.record import View as View
from .network.state import State as State
from .support.paths import parameters as parameters
from .support.paths import replace as replace
from .engines.scan import scan as scan
from .engines.xla import jit as jit
from .support.precision import using_precision as using_precision
from .engines.precise import precise as precise
from .engines.transform import Transform as Transform

# Signals and filters
from .core.signal import pre as pre
from .core.signal import post as post
from .core.signal import site as site
from .core.signal import syn as syn
from .core.signal import Signal as Signal
from .signals.traces import Trace as Trace
from .signals.traces import TimeSince as TimeSince
from .signals.delay import Delay as Delay
from .signals.linear import Derivative as Derivative
from .signals.linear import LowPass as LowPass
from .signals.linear import MidStep as MidStep
from .signals.linear import Resonator as Resonator
from .signals.nmda import NMDA as NMDA
from .signals.release import Alpha as Alpha
from .signals.release import BalancedDepression as BalancedDepression
from .signals.release import Release as Release
from .signals.short_term import TsodyksMarkram as TsodyksMarkram
from .signals.white_noise import WhiteNoise as WhiteNoise

# Sweeping and tuning
from .sweeps.sweep import sweep as sweep
from .core.experiment import Experiment as Experiment
from .sweeps.points import draw_points as draw_points
from .sweeps.measure import measure as measure
from .sweeps.inference import to_sbi as to_sbi
from .sweeps.files import save_sweep as save_sweep
from .sweeps.files import load_sweep as load_sweep
from .tuning.tune import tune as tune
from .tuning.result import Tuning as Tuning

# Fitting
from .fitting.fit import fit as fit
from .fitting.result import Fit as Fit
from .fitting.compare import compare as compare
from .fitting.compare import Comparison as Comparison
from .fitting.atlas import atlas as atlas
from .fitting.atlas_page import Atlas as Atlas
from .data.datasets import dataset as dataset

# From recordings to outcomes
from .io.sweeps import read_sweeps as read_sweeps
from .io.sweeps import Sweeps as Sweeps
from .io.responses import responses as responses
from .io.responses import detect_spikes as detect_spikes
from .io.ratios import outcomes as outcomes
from .io.ratios import CellOutcomes as CellOutcomes

# Files and export
from .exporting.export import export as export
from .engines.start import load_state as load_state
from .storage.state import save_state as save_state
from .io.measurements import Measurements as Measurements
from .io.measurements import read_measurements as read_measurements
from .io.spikes import read_raster as read_raster
from .io.spikes import read_spikes as read_spikes
from .io.files import read_table as read_table
from .io.voltage import read_voltage as read_voltage
from .support.text import read_text as read_text

# Subpackages
from . import plot as plot
from . import dendrites as dendrites
from . import theory as theory

# Standard networks
from .workloads.assemblies import Assemblies as Assemblies
from .workloads.distal_reward import DistalReward as DistalReward
from .workloads.polychronous import Polychronous as Polychronous
from .workloads.rule_network import RuleNetwork as RuleNetwork
from .workloads.song import Song as Song
from .workloads.vogels import Vogels as Vogels

# Errors
from .support.errors import InputError as InputError
from .support.errors import StructureError as StructureError
from .support.errors import DivergenceError as DivergenceError
from .support.errors import PlasticityWarning as PlasticityWarning

# Writing your own parts
from .core.rule import Rule as Rule
from .core.rule import Signals as Signals
from .core.rule import Variable as Variable
from .core.neuron import Neuron as Neuron
from .core.neuron import NeuronState as NeuronState
from .core.signal import Filter as Filter
from .core.signal import SpikeFilter as SpikeFilter
from .core.module import Module as Module
from .core.module import param as param
from .core.module import option as option
from .support.errors import suggest as suggest
from .support.errors import warn as warn
from .core.layout import Connectivity as Connectivity
from .support.memory import require_room as require_room
from .support.tracing import is_traced as is_traced
from .support.tracing import numpy_for as numpy_for
from .support.tracing import require as require
from .core.signal import Source as Source
from .core.tick import Tick as Tick
from .core.tick import random_key as random_key
from .support.types import Array as Array
from .support.types import Number as Number
from .support.types import PyTree as PyTree
from .support.types import Seed as Seed

# Checking a paper's claims
from .claims.reproduce import reproduce as reproduce
from .claims.records import Claim as Claim
from .claims.records import Figure as Figure
from .claims.records import Findings as Findings
from .claims.records import Paper as Paper
from .claims.records import Settings as Settings
from .claims.records import Study as Study
from .claims.records import Table as Table
from .claims.records import mean_sd as mean_sd
from .claims.records import within_noise as within_noise
from .claims.report import Report as Report
from .claims.reproduce import StudyError as StudyError

__version__: str
