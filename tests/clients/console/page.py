"""Ways to read the console's page."""

MARKUP = "<img src=x onerror=document.title='run'>"


def pixels(page, canvas, colour):
    """How many of a canvas's pixels are close to this colour."""
    script = """(canvas, colour) => {
        const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
        copy.drawImage(canvas, 0, 0);
        const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
        let count = 0;
        for (let at = 0; at < data.length; at += 4) count += colour.every((c, k) => Math.abs(data[at + k] - c) < 64);
        return count;
    }"""
    return page.locator(canvas).evaluate(script, list(colour))


def read(page, expression):
    return page.evaluate(f"async () => {{ const {{ store, plan }} = await import('./main.js'); return {expression}; }}")


def listed(page):
    return page.locator("#rows .row > :nth-child(2)")


def colour_at(page, x, y):
    """Of the plan, at a place in the profile's coordinates."""
    place = f"plan.camera.x(plan.camera.near(store.world.u(0, {x}))), plan.camera.y(store.world.v({x}, {y}))"
    return tuple(read(page, f"plan.draw() ?? [...plan.canvas.getContext('2d').getImageData({place}, 1, 1).data]")[:3])
