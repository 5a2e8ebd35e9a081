#!/bin/sh
# Builds one release archive per platform into dist/, with a SHA256SUMS file.
# Usage, from the repository's root: tools/dist.sh VERSION OS/ARCH...
set -eu

version=$1
shift
rm -rf dist

for platform in "$@"; do
	os=${platform%/*} arch=${platform#*/}
	name=rejoin_${version}_${os}_${arch}
	echo "$name"
	mkdir -p "dist/$name"
	CGO_ENABLED=0 GOOS=$os GOARCH=$arch \
		go build -trimpath -ldflags "-s -w -X main.version=$version" -o "dist/$name/" ./cmd/rejoin
	cp -R LICENSE README.md docs "dist/$name"
	if [ "$os" = windows ]; then
		(cd dist && zip -qr "$name.zip" "$name")
	else
		tar -C dist -czf "dist/$name.tar.gz" "$name"
	fi
	rm -r "dist/$name"
done

cd dist
if command -v sha256sum >/dev/null; then
	sha256sum rejoin_*
else
	shasum -a 256 rejoin_*
fi >SHA256SUMS
