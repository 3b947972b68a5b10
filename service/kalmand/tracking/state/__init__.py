"""An Engine's state as plain records and back, from any released format."""

from kalmand.tracking.state.records import export_state, restore_state

__all__ = ["export_state", "restore_state"]
