"""All that knows of earlier formats. The rest of the code sees one present model."""
