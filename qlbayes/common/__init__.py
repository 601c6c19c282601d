"""What both fits share: their base class, the plain logistic baseline, display and storage."""
