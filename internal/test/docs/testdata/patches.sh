broadside ca init --dir ca
broadside ca issue --dir ca --out fuel.key fuel
mkdir fuel
seq -f '<wpt><name>Station %g</name><desc>1.45</desc></wpt>' 5000 >fuel/denmark.gpx
broadside publish --key fuel.key --repo repo fuel
sed -i '100s/1.45/1.52/' fuel/denmark.gpx
follow 'broadside publish'
says 'version 2,' '1 updated'
