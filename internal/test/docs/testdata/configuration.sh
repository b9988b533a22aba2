broadside ca init --dir ca
cat >broadside.toml <<END
trust = ["$(<ca/ca.pub)"]
subscribe = []

[radio]
chanel = 6
country = "UK"
dir = "/srv/maps"
END
fails broadside config check --config broadside.toml 2>mistakes
diff <(quote 'unknown key') <(sed 's/^broadside: //' mistakes)
