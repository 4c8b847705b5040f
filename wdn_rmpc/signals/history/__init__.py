"""What a plant reported: SCADA exports, read into one `History`."""
