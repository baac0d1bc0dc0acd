"""The models that users build. They compute, and hand finished numbers to results."""
