// The WebSocket. The page asks for each frame after it has drawn the last, so a slow or hidden tab is sent less.

const LONGEST_RETRY_MS = 5000;

function parse(buffer) {
  const length = new DataView(buffer).getUint32(0, true);
  const frame = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  let offset = 4 + length;
  for (const [name, [rows, width]] of Object.entries(frame.tables)) {
    frame.tables[name] = new Float64Array(buffer, offset, rows * width);
    offset += 8 * rows * width;
  }
  return frame;
}

export function connect({ onOpen, onFrame, onClose }) {
  let socket;
  let retry = 250;

  function send(wish) {
    if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify(wish));
  }

  function open() {
    socket = new WebSocket(new URL("ws", location.href).href.replace(/^http/, "ws"));
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => {
      retry = 250;
      if (typeof data === "string") onOpen(JSON.parse(data));
      else onFrame(parse(data));
      requestAnimationFrame(() => send({ ready: true }));
    };
    socket.onclose = () => {
      onClose();
      setTimeout(open, (retry = Math.min(2 * retry, LONGEST_RETRY_MS)));
    };
  }

  open();
  return send;
}
