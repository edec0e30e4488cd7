"""Train the network of segmentation.py on several processes.

torchrun --standalone --nproc-per-node 2 examples/segmentation_ddp.py [--data FOLDER]
"""

import os

import torch
import torch.distributed as dist
from segmentation import Network, count_classes, load_scenes, make_parser, mean_iou, train


def main() -> None:
    parser = make_parser()
    parser.add_argument("--init-method", default="env://", help="how the ranks find each other")
    args = parser.parse_args()
    rank = int(os.environ["RANK"])
    ranks = int(os.environ["WORLD_SIZE"])
    if args.device.type == "cuda":
        args.device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(args.device)
    backend = "nccl" if args.device.type == "cuda" else "gloo"
    dist.init_process_group(backend, args.init_method, rank=rank, world_size=ranks)

    learn = load_scenes(args.data, "train")
    test = load_scenes(args.data, "test")
    classes = count_classes(learn + test)
    torch.manual_seed(rank)
    model = Network(classes, "coverage+upsample").to(args.device)
    share = learn[rank::ranks][: len(learn) // ranks]  # Every rank takes as many steps.
    seconds = train(torch.nn.parallel.DistributedDataParallel(model), share, args, rank)

    weights = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    weights_of_ranks = [torch.empty_like(weights) for _ in range(ranks)]
    dist.all_gather(weights_of_ranks, weights)
    if rank == 0:
        agree = all(torch.equal(weights, other) for other in weights_of_ranks)
        score = mean_iou(model, test, classes, args.device)
        print(f"{ranks} ranks: mIoU {score:.3f}, {1000 * seconds:.0f} ms a step, in step: {agree}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
