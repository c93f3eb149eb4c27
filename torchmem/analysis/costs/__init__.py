"""What an inference costs: energy, power, time and area."""

from torchmem.analysis.costs.bill import Bill
from torchmem.analysis.costs.measure import cost
from torchmem.analysis.costs.report import Cost, LayerCost
from torchmem.analysis.costs.technology import Technology

__all__ = ["Bill", "Cost", "LayerCost", "Technology", "cost"]
