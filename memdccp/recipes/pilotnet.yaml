# The baseline that sees one frame, trained as `small` is.
extends: small
model: { network: pilotnet, image_height: 66, image_width: 200 }
