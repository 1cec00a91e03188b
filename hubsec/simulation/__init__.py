"""What really flows in a plant, and what its meters say. Detectors never see the first."""
