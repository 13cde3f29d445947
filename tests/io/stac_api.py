"""A STAC API on loopback, over the `items.json` of a folder. It pages by two, and its signatures can be made to expire.

It runs as a subprocess, since GDAL would wait in vain for a thread of this one.
"""

import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlencode

COLLECTION = "sentinel-1-rtc"
CONFORMS = ["https://api.stacspec.org/v1.0.0/" + part for part in ("core", "collections", "item-search")]


@contextmanager
def stac_api(folder, scenes, presigned=True):
    """The API's URL. ``scenes`` maps a time to its files by polarisation. Writing to `epoch` ends all signatures."""
    publish(folder, scenes)
    (folder / "epoch").write_text("first")
    command = [sys.executable, "-I", __file__, str(folder), "yes" * presigned]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()


def publish(folder, scenes):
    (folder / "items.json").write_text(json.dumps(scenes, default=str))


def application(folder, presigned):
    from flask import Flask, abort, request, send_file

    app = Flask(__name__)

    def signed(url):
        return f"{url}?sig={(folder / 'epoch').read_text()}"

    def items():
        for number, (time, paths) in enumerate(sorted(json.loads((folder / "items.json").read_text()).items())):
            hrefs = {key: f"{request.host_url}files/{number}/{key}/{Path(path).name}" for key, path in paths.items()}
            assets = {key: {"href": signed(href) if presigned else href} for key, href in hrefs.items()}
            fields = {"type": "Feature", "stac_version": "1.1.0", "id": f"scene.{number}", "geometry": None}
            yield fields | {"properties": {"datetime": f"{time}Z"}, "links": [], "assets": assets}

    @app.get("/")
    def root():
        link = {"rel": "search", "href": f"{request.host_url}search", "type": "application/geo+json"}
        links = [link, link | {"method": "POST"}] if presigned else [link]  # so that both kinds of API are tried
        links += [{"rel": "data", "href": f"{request.host_url}collections"}]
        fields = {"type": "Catalog", "id": "api", "description": "", "stac_version": "1.1.0"}
        return fields | {"conformsTo": CONFORMS, "links": links}

    @app.get("/collections/<name>")
    def collection(name):
        extent = {"spatial": {"bbox": [[-180, -90, 180, 90]]}, "temporal": {"interval": [[None, None]]}}
        fields = {"type": "Collection", "id": name, "description": "", "stac_version": "1.1.0", "license": "other"}
        return fields | {"extent": extent, "links": []} if name == COLLECTION else abort(404)

    @app.get("/collections")
    def collections():
        return {"collections": [collection(COLLECTION)], "links": []}

    @app.get("/collections/<name>/items/<wanted>")
    def item(name, wanted):
        return next(one for one in items() if one["id"] == wanted)

    @app.route("/search", methods=["GET", "POST"])
    def search():
        if request.method == "POST" and not presigned:
            abort(400)
        names = request.args.get("collections", COLLECTION).split(",")
        asked = request.get_json(silent=True) or {**request.args, "collections": names}
        start, _, end = asked.get("datetime", "").replace("..", "").partition("/")
        found = [one for one in items() if start <= one["properties"]["datetime"] <= (end or "9")]
        found, first = found * (asked["collections"] == [COLLECTION]), int(asked.get("first", 0))
        more = {"rel": "next", "href": f"{request.host_url}search?{urlencode({**request.args, 'first': first + 2})}"}
        if request.method == "POST":
            more |= {"method": "POST", "body": {"first": first + 2}, "merge": True}
        links = [more] * (first + 2 < len(found))
        return {"type": "FeatureCollection", "features": found[first : first + 2], "links": links}

    @app.get("/sign")
    def sign():
        return {"href": signed(request.args["href"])}

    @app.get("/files/<int:number>/<key>/<name>")
    def file(number, key, name):
        if request.args.get("sig") != (folder / "epoch").read_text():
            abort(403)
        return send_file(sorted(json.loads((folder / "items.json").read_text()).items())[number][1][key])

    return app


if __name__ == "__main__":
    from werkzeug.serving import make_server

    server = make_server("127.0.0.1", 0, application(Path(sys.argv[1]), sys.argv[2]), threaded=True)
    print(server.server_port, flush=True)
    server.serve_forever()
